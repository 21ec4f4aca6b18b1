"""The default filter."""
