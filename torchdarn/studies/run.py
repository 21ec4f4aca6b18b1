"""A config's run: its cells are split into batches, and each is described and run in the folder."""

import hashlib
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torchdarn.config import checks, composing, grid, truth
from torchdarn.config.cells import Cell, Experiment, Launch, experiments_of
from torchdarn.config.schema import CUSTOM, FREE_KEYS, MOVED_MODULES, Settings, flatten
from torchdarn.engine.run import Run, execute
from torchdarn.filters.settings import code_digest
from torchdarn.fitting.rounds import MAX_ROUNDS, Fitter
from torchdarn.fitting.unknowns import with_arguments
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.reach import take_fingerprint, with_own_state
from torchdarn.process.call import long_call
from torchdarn.reporting import netcdf
from torchdarn.reporting.analysis_files import write_analyses
from torchdarn.run_folder import folder as folders
from torchdarn.run_folder.record import Extent, extent_of
from torchdarn.store import storage
from torchdarn.studies import devices, filters, loading
from torchdarn.studies.build import Setup, read_file, read_members

_COMPARED_FILES = ("series.nc", "analysis.nc")
_LARGEST_BATCH = {"cpu": 4096, "cuda": 2**20}


def _identity(config: dict[str, Any], cells: list[Cell]) -> Settings:
    """All that decides a run's numbers: its settings, the content of its input files, and a user's filter."""
    settings = {key: value for key, value in flatten(config).items() if key not in FREE_KEYS}
    settings["truth.forcing"] = truth.forcing(settings)  # earlier releases stored its default as a number
    settings["the order of grid and cases"] = [key for key in settings if key.startswith(("grid.", "cases."))]
    for path in sorted({path for cell in cells for path in checks.input_files(cell.settings).values()}):
        with path.open("rb") as file:
            settings[f"the content of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    for kind in {filters.filter_class(cell.settings) for cell in cells if cell.settings["filter.name"] == CUSTOM}:
        settings[f"the digest of {kind.__name__}.update"] = code_digest(kind)
    return json.loads(json.dumps(settings))


def _users_functions(cells: list[Cell]) -> dict[str, object]:
    keys = "model.function", "truth.function", "observation.function", "observation.likelihood", "filter.function"
    named = {
        cell.settings[key]: (cell.settings, key)
        for cell in cells
        for key in keys
        if cell.settings[key] and (key != "filter.function" or cell.settings["filter.name"] == CUSTOM)
    }
    return {
        name: loading.function(*own, instantiates=False)
        for name, own in named.items()
        if name.rpartition(".")[0] not in (*MOVED_MODULES, *MOVED_MODULES.values())
    }


def _fitter(setup: Setup, run: Run) -> Fitter | None:
    settings = setup.settings
    if not settings["fit.unknown"]:
        return None
    unknown = ("model_noise", "noise") if settings["fit.unknown"] is True else settings["fit.unknown"]
    return Fitter(run, unknown, settings["fit.until"], setup.variable_names(), settings["fit.max_rounds"] or MAX_ROUNDS)


class _Work:
    def __init__(self, cells: list[Cell], folder: Path, launch: Launch) -> None:
        self.cells, self.folder, self.launch = cells, folder, launch
        self._uncalled = take_fingerprint(_users_functions(cells))
        self._extents: list[Extent | None] | None = None
        self._batches: list[list[int]] | None = None  # if they are given

    def may_grow(self, key: str) -> bool:
        keys = "observation.file", "model.inputs", "observation.variance", "observation.locations"
        paths = {path for cell in self.cells for own, path in checks.input_files(cell.settings).items() if own in keys}
        settings = self.cells[0].settings
        is_open = settings["observation.file"] is not None and (
            not settings["fit.unknown"] or settings["fit.until"] is not None
        )
        return is_open and key in {"steps", *(f"the content of {path}" for path in paths)}

    def extents(self, last_steps: list[int] | None = None) -> list[Extent | None]:
        if last_steps is None and self._extents is not None:
            return self._extents
        groups = grid.groups(self.cells, filters.keys_read)
        runs = (Run(Setup(own[:1], torch.device("cpu")).description()) for own in groups)
        return [extent_of(run, last_steps[at] if last_steps else None) for at, run in enumerate(runs)]

    def code(self) -> Fingerprint:
        """As it was before any call, as it will be in the next process."""
        return with_own_state(self._uncalled, _users_functions(self.cells))

    def replayer(self) -> Callable[[], bool] | None:
        is_finished = (self.folder / "summary.json").exists()
        return self._replay if is_finished and not self._uncalled.may_draw else None

    def _replay(self) -> bool:
        """The whole run again, in the same batches, into a folder that is then deleted."""
        with tempfile.TemporaryDirectory() as name:
            again = _Work(self.cells, Path(name), self.launch)
            again._batches = storage.read_json(self.folder / "run.json")["batches"]
            folders.complete(again.folder, {}, self.cells, self.launch, again, "hydra.run.dir")
            return all(netcdf.starts_with(again.folder / file, self.folder / file) for file in _COMPARED_FILES)

    def plan(self) -> list[list[int]]:
        """Each group is put together once, so that its mistakes show before any work."""
        if self._batches is not None:
            return self._batches
        groups, launch = grid.groups(self.cells, filters.keys_read), self.launch
        batches, places = [], [devices.choose(experiments, launch.job).device for experiments in groups]
        for experiments, device in zip(groups, places, strict=True):
            chosen = experiments[0].cell.settings["memory_gb"]
            with devices.hold(device, launch):
                limit = chosen * 1e9 if chosen else devices.usable_bytes(device, launch)
                most = Setup(experiments, device).largest_batch(limit)
            # Half of what fits: the estimate is rough, and a larger batch is no faster.
            count = -(-len(experiments) // max(1, most if chosen else min(most // 2, _LARGEST_BATCH[device.type])))
            cuts = [len(experiments) * part // count for part in range(count + 1)]
            batches += [[one.index for one in experiments[cuts[part] : cuts[part + 1]]] for part in range(count)]
        self._extents = []
        for experiments, device in zip(groups, places, strict=True):
            with devices.hold(device, launch):
                setup = Setup(experiments[:1], device)
                run = Run(setup.description())
                self._extents.append(extent_of(run))
                if not setup.is_twin:
                    setup.variable_names()
                    _fitter(setup, run)
        return batches

    def batch(self, experiments: list[Experiment], log: folders.OpenWriter, title: str) -> dict[str, Any]:
        device, reason = devices.choose(experiments, self.launch.job)
        if experiments[0].cell.settings["device"] == "auto" and torch.cuda.is_available():
            print(f"{title} runs on {device}: {reason}", file=sys.stderr)
        with devices.hold(device, self.launch):
            setup = Setup(experiments, device)
            run, fitted = Run(setup.description()), {}
            if (fitter := _fitter(setup, run)) is not None:
                name = "fit" + f"_{experiments[0].index}" * (len(self.cells) > 1 or experiments[0].index > 0)
                outcome = fitter.fit(self.folder / name, None, None)  # the run folder has checked the identity
                run = Run(with_arguments(run, outcome.arguments))
                fitted = {f"fitted_{one.name}": one.value for one in outcome.estimates}
            output = log(run)
            execute(output.run, output, title)
            result: dict[str, Any] = output.close() | {"device_reason": reason}
        result["experiments"] = [entry | fitted for entry in result["experiments"]]
        return result if setup.is_twin else result | {"variables": setup.variable_names()}

    def write_fields(self, path: Path, parts: list[folders.Part]) -> None:
        experiments = experiments_of(self.cells)
        measured = [(result, spool) for result, spool in parts if "variables" in result]
        settings = [experiments[one["indices"][0]].cell.settings for one, _ in measured]
        tables = [(read_file(own), *part) for own, part in zip(settings, measured, strict=True)]
        write_analyses(path, tables, [read_members(own)[1] for own in settings])


@long_call
@torch.no_grad()
def run_config(config: dict[str, Any], cells: list[Cell], folder: Path, launch: Launch) -> dict[str, Any]:
    """Run, resume or recall the config in `folder`. Returns the summary."""
    if threads := config["threads"] or launch.threads:
        torch.set_num_threads(threads)
    for key in filters.unused_keys(cells):
        print(f"note: this filter does not use {key}", file=sys.stderr)
    if not folders.complete(
        folder, _identity(config, cells), cells, launch, _Work(cells, folder, launch), "hydra.run.dir"
    ):
        print("this run is finished already; these are its stored results", file=sys.stderr)
    return storage.read_json(folder / "summary.json")


def run_overrides(overrides: list[str], folder: Path) -> dict[str, Any]:
    """What `torchdarn OVERRIDES hydra.run.dir=FOLDER` does, in this process."""
    config = composing.compose(overrides)
    plain = composing.plain(config)
    return run_config(plain, grid.cells(plain), folder, Launch(composing.record(config, overrides)))
