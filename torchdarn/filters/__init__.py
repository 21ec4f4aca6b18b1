"""The filters, by family. `contract` says what a filter is to a run, and `config.filters` finds the built-in ones."""
