"""Readers of the user's files: CSV, TSV, NetCDF and .npy. They need no torch, and refuse what is ambiguous."""

from torchdarn.files.arrays import read_array, read_named_array
from torchdarn.files.table import Table, read_table

__all__ = ["Table", "read_array", "read_named_array", "read_table"]
