"""`torchdarn paper`: run every study of the paper, and write its figures and the table of its claims."""

import argparse
from functools import cache, partial
from pathlib import Path

from torchdarn.reporting.plots import figures
from torchdarn.store import storage
from torchdarn.studies.paper import claims
from torchdarn.studies.paper.figures import all_figures
from torchdarn.studies.paper.studies import NAMES, Study
from torchdarn.studies.side_by_side import run_side_by_side

_QUICK = ["steps=60", "repeats=2", "filter.max_iterations=20", "log.tensorboard=false"]


def paper(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="torchdarn paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs, which only show that everything works")
    parser.add_argument("--folder", type=Path, help="default: runs/paper or runs/paper_quick; finished parts are kept")
    options = parser.parse_args(arguments)
    folder = options.folder or Path("runs", "paper_quick" if options.quick else "paper")
    run_side_by_side({folder / name: [f"experiment=paper_{name}", *_QUICK * options.quick] for name in NAMES})
    study = cache(partial(Study, folder))
    (folder / "figures").mkdir(exist_ok=True)
    for name, figure in all_figures(study):
        figures.save(figure, folder / "figures" / f"{name}.png")
    table = claims.as_markdown(study)
    with storage.atomic(folder / "claims.md") as path:
        path.write_text(table, encoding="utf-8")
    print(f"{table}\nwrote {folder / 'claims.md'} and {folder / 'figures'}")
