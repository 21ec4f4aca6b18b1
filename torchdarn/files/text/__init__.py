"""Delimited text, from bytes to columns of numbers."""
