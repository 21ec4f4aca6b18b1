"""What each mechanism of guarded_map is worth."""
