"""Filters, one a file. `config.filters` finds them here."""
