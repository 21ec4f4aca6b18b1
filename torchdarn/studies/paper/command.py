"""`torchdarn paper`: run every study of the paper, and write its figures and the table of its claims."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache, partial
from pathlib import Path

from torchdarn.config.launchers import usable_cores
from torchdarn.files import storage
from torchdarn.reporting import figures
from torchdarn.studies.paper import claims
from torchdarn.studies.paper.figures import all_figures
from torchdarn.studies.paper.studies import NAMES, Study

_QUICK = ["steps=60", "repeats=2", "filter.max_iterations=20", "log.tensorboard=false"]
_WORKERS = 2  # one study's Python overhead overlaps the other's kernels


def _run_study(name: str, folder: Path, overrides: list[str]) -> str:
    from torchdarn.studies.run import run_overrides

    began = time.perf_counter()
    run_overrides([f"experiment=paper_{name}", *overrides], folder / name)
    return f"{name}: {time.perf_counter() - began:.0f} s"


def paper(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="torchdarn paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs, which only show that everything works")
    parser.add_argument("--folder", type=Path, help="default: runs/paper or runs/paper_quick; finished parts are kept")
    options = parser.parse_args(arguments)
    folder = options.folder or Path("runs", "paper_quick" if options.quick else "paper")
    overrides = [f"threads={max(1, usable_cores() // _WORKERS)}", *_QUICK * options.quick]
    with ProcessPoolExecutor(_WORKERS, multiprocessing.get_context("spawn")) as pool:
        try:
            for done in as_completed([pool.submit(_run_study, name, folder, overrides) for name in NAMES]):
                print(done.result(), flush=True)
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()  # or it would take up the next study; the last checkpoints stand
            raise
    study = cache(partial(Study, folder))
    (folder / "figures").mkdir(exist_ok=True)
    for name, figure in all_figures(study):
        figures.save(figure, folder / "figures" / f"{name}.png")
    table = claims.as_markdown(study)
    with storage.atomic(folder / "claims.md") as path:
        path.write_text(table, encoding="utf-8")
    print(f"{table}\nwrote {folder / 'claims.md'} and {folder / 'figures'}")
