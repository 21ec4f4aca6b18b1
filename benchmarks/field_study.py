"""`make field-study`: guarded_map and its smoother against the Kalman filter, on linear fields with 20 members."""

import multiprocessing
import warnings

import torch

import torchdarn as td
from benchmarks import fields
from benchmarks.common import show
from benchmarks.fields import Score

SEED = 3026  # the defaults were chosen on others
# The fewest and the most variables, the number of such fields, and their repeats.
SIZES = ((1200, 1600, 4, 1), (200, 1200, 12, 2), (30, 200, 44, 8))
LAG = 20


def is_near(score: Score) -> bool:
    return score.error <= 1.1 and 0.82 <= score.coverage <= 0.96


def _run(job: tuple[int, int, int, int]) -> tuple[str, list[Score]]:
    seed, least, most, repeats = job
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "In .* the innovations")
    field, description = fields.random_field(seed, least, most)
    return description, field.scores(td.GuardedMAP(), repeats, seed, smooth=LAG)


def main() -> None:
    kinds = [(least, most, repeats) for least, most, count, repeats in SIZES for _ in range(count)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = pool.map(_run, [(SEED + place, *kind) for place, kind in enumerate(kinds)], chunksize=1)
    lines = [["field", "filter", "covers", "smoother", "covers", "over the exact smoother", ""]]
    for description, (filtered, smoothed, exact) in found:
        figures = filtered.error, filtered.coverage, smoothed.error, smoothed.coverage, smoothed.error / exact.error
        lines.append(
            [
                description,
                *(f"{own:.3f}" for own in figures),
                "missed" * (not is_near(filtered) or not is_near(smoothed)),
            ]
        )
    show(*lines)
    near = sum(not line[-1] for line in lines[1:])
    print(f"{near} of {len(found)} fields are within 10 % of the Kalman filter's error,")
    print("with 90 % intervals that cover from 0.82 to 0.96, for both filter and smoother")


if __name__ == "__main__":
    main()
