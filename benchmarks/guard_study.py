"""`make guard-study`: the accuracy and stability of guarded_map, and the cells where it loses to ietkf_rn."""

import sys
from pathlib import Path

import numpy as np
import xarray

from torchdarn.reporting import tables
from torchdarn.studies.run import run_overrides

FOLDER = Path("runs/guard_study")
LOCKED = 0.5  # an RMSE under this, for 100 steps, counts as locked on


def lock_on_steps(errors: np.ndarray) -> np.ndarray:
    steady = np.lib.stride_tricks.sliding_window_view(errors < LOCKED, 100, axis=1).all(-1)
    return np.where(steady.any(1), steady.argmax(1) + 1, np.inf)


def stability() -> None:
    summary = run_overrides(["experiment=guard_stability"], FOLDER / "stability")
    print(tables.as_text(tables.rows_of([summary])))
    for name, series in xarray.load_dataset(FOLDER / "stability/series.nc").groupby("observation"):
        steps = np.percentile(lock_on_steps(series.rmse.values), [50, 90, 100], method="lower")
        print(f"{name}: locked on by step {steps[0]:.0f} (median), {steps[1]:.0f} (90 %), {steps[2]:.0f} (all)")


def accuracy() -> None:
    summary = run_overrides(["experiment=guard_accuracy"], FOLDER / "accuracy")
    print(tables.as_text(tables.rows_of([summary])))
    for name, series in xarray.load_dataset(FOLDER / "accuracy/series.nc").groupby("case"):
        settled = series.sel(step=slice(1004, None, 4))
        print(
            f"{name}: spread / RMSE of the analyses after step 1,000: {settled.spread.mean() / settled.rmse.mean():.2f}"
        )


def settings() -> None:
    print(tables.as_text(tables.rows_of([run_overrides(["experiment=guard_settings"], FOLDER / "settings")])))


def grid() -> None:
    shared = ["experiment=paper_grid", "steps=1000", "seed=2026", "repeats=4"]
    ours, papers = (
        tables.rows_of([run_overrides([*shared, f"filter={name}"], FOLDER / f"grid_{name}")])
        for name in ("guarded_map", "ietkf_rn")
    )
    print(f"{sum(row.diverged for row in ours)} of {sum(len(row.entries) for row in ours)} runs on the grid diverged")
    losses: dict[str, list[str]] = {}
    for own, rival in zip(ours, papers, strict=True):
        gap = (own.score("rmse").mean or np.inf) - (rival.score("rmse").mean or np.inf)
        if gap > 0:
            observation, stride, members, every = own.labels.values()
            losses.setdefault(f"{observation}, stride {stride}, N = {members}", []).append(f"{every} (+{gap:.2f})")
    print(
        f"guarded_map loses to ietkf_rn in {sum(map(len, losses.values()))} of {len(ours)} cells, at these intervals:"
    )
    print("\n".join(f"  {name}: {', '.join(cells)}" for name, cells in losses.items()))


if __name__ == "__main__":
    for study in (settings, stability, accuracy, grid):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
