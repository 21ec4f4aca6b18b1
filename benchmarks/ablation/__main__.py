"""`make ablation [ARGS="MECHANISM ..."]`. It resumes, so delete `runs/ablation` after a change to the filter."""

import multiprocessing
import sys
from functools import partial
from pathlib import Path

from benchmarks.ablation.cases import cases
from benchmarks.ablation.runs import VARIANTS, run_variant
from benchmarks.ablation.table import DEFAULTS, as_markdown
from torchdarn.store import storage

FOLDER = Path("runs/ablation").absolute()


def main(chosen: list[str]) -> None:
    for name in set(chosen) - set(VARIANTS):
        sys.exit(f"there is no mechanism {name}; there are {', '.join(VARIANTS[1:])}")
    variants = [name for name in VARIANTS if name in (DEFAULTS, *chosen) or not chosen]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for line in pool.imap_unordered(partial(run_variant, folder=FOLDER), variants):
            print(line, file=sys.stderr)
    groups: dict[str, list[str]] = {}
    for case in cases():
        groups.setdefault(case.group, []).append(case.name)
    print(as_markdown({name: storage.read_json(FOLDER / f"{name}.json")["errors"] for name in variants}, groups))


if __name__ == "__main__":
    main(sys.argv[1:])
