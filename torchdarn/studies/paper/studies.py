"""Reading the finished studies."""

from pathlib import Path

import xarray

from torchdarn.reporting import tables
from torchdarn.reporting.summary_json import Entry
from torchdarn.reporting.tables import Row
from torchdarn.store import storage

# The longest first, so that the workers end together.
NAMES = (
    *("grid", "long", "variances", "etkf", "misspecified", "stability", "localized", "causes", "iterations"),
    *("exponential_descent", "cubic", "cubic_const", "lm_enrml", "exponential", "exponential_const"),
)
Entries = list[Entry]


class Study:
    def __init__(self, folder: Path, name: str) -> None:
        self.folder = folder / name
        self.summary = storage.read_json(self.folder / "summary.json")
        self.rows = tables.rows_of([self.summary])

    def where(self, **wanted: object) -> list[Row]:
        """The rows with these labels, each named by the last part of its key. A callable tests the label."""

        def matches(row: Row, name: str, test: object) -> bool:
            value = next(value for key, value in row.labels.items() if key.split(".")[-1] == name)
            return test(value) if callable(test) else value == test

        return [row for row in self.rows if all(matches(row, name, test) for name, test in wanted.items())]

    def entries(self, **wanted: object) -> Entries:
        return [entry for row in self.where(**wanted) for entry in row.entries]

    def series(self) -> xarray.Dataset:
        return xarray.open_dataset(self.folder / "series.nc")
