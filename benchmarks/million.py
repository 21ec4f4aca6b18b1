"""`make million`: guarded_map on the arctan problem, from a cold start, at a tenth of its size and then whole"""

import os
import tempfile
import time
from pathlib import Path

import xarray

from benchmarks.common import reach, score, show
from benchmarks.scaling import in_own_process

SIZES = (100_000, 1_000_000)


def main() -> None:
    in_own_process("experiment=arctan_million model.size=1000 steps=20 burn_in=0")  # compile first
    found, caches = [], tempfile.TemporaryDirectory()
    os.environ["TORCHDARN_CACHE"] = caches.name  # so that both sizes pay for their climatology
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            summary, peak = in_own_process(f"experiment=arctan_million model.size={size}", folder)
            minutes, last = (time.perf_counter() - began) / 60, xarray.load_dataset(Path(folder, "series.nc")).rmse
        found.append((minutes, peak / 1e3, last.values.item(-1)))
        line = [f"{size:,}", *(f"{own:.3g}" for own in (minutes, summary["seconds"] / 60, *found[-1][1:]))]
        heading = ["m", "minutes in all", "cycling", "peak GB", "last RMSE", "RMSE of the last 50 analyses"]
        show(heading, [*line, f"{score(summary, 'rmse_analysis'):.3g}"])
    tenth, (minutes, peak, error) = found
    reach("a million variables: the last cycle's RMSE", error, most=0.06)
    reach("its minutes", minutes, most=30)
    reach("its peak GB", peak, most=8)
    reach("its time over that of 100,000", minutes / tenth[0], most=12)
    reach("its memory over that of 100,000", peak / tenth[1], most=12)
