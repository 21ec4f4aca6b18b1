"""Small dense algebra, for use inside kernels."""
