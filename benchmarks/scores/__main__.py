"""`make scores`: run every published setting, and write the table and the chart. Finished runs are kept."""

import argparse
from pathlib import Path

from benchmarks.scores import board
from benchmarks.scores.settings import SETTINGS
from torchdarn.reporting.plots import figures
from torchdarn.store import storage
from torchdarn.studies.side_by_side import run_side_by_side


def main() -> None:
    parser = argparse.ArgumentParser(prog="make scores", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny runs, which only show that everything works")
    parser.add_argument("--folder", type=Path, help="default: runs/scores or runs/scores_quick")
    options = parser.parse_args()
    folder = options.folder or Path("runs", "scores_quick" if options.quick else "scores")
    commands = [command for setting in SETTINGS for command in setting.commands(options.quick).items()]
    run_side_by_side({folder / name: overrides for name, overrides in reversed(commands)})
    entries = [board.Entry.read(setting, folder) for setting in SETTINGS]
    figures.save(board.chart(entries), folder / "scores.png")
    with storage.atomic(folder / "scores.md") as path:
        path.write_text(table := board.as_markdown(entries), encoding="utf-8")
    print(f"{table}\nwrote {folder / 'scores.md'} and scores.png")


if __name__ == "__main__":
    main()
