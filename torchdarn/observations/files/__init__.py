"""Readers of the user's files: CSV, TSV, NetCDF and .npy. They need no torch, and refuse what is ambiguous."""

from torchdarn.observations.files.arrays import read_array, read_named_array
from torchdarn.observations.files.table import Table, read_table

__all__ = ["Table", "read_array", "read_named_array", "read_table"]
