"""Published settings: the listed methods with their listed scores, our runs of them, and guarded_map untuned."""
