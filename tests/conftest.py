import itertools

import pytest
from hypothesis import HealthCheck, settings

from torchdarn.studies.run import run_overrides

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHDARN_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in this process, in a new folder, and returns its summary with the key "folder"."""
    numbers = itertools.count()
    monkeypatch.chdir(tmp_path)

    def run(command, folder=None, pictures=False):
        folder = tmp_path / (folder or f"run{next(numbers)}")
        with pytest.MonkeyPatch.context() as patch:
            if not pictures:  # they take longer than most of these runs
                patch.setattr("torchdarn.reporting.plots.run_pictures.draw_run", lambda *_: None)
                patch.setattr("torchdarn.run_folder.folder.write_report", lambda *_: None)
            return run_overrides(command.split(), folder) | {"folder": folder}

    return run


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("torchdarn.reporting.plots.run_pictures.draw_run", lambda *_: None)
    monkeypatch.setattr("torchdarn.reporting.plots.innovations.innovations_figure", lambda *_: None)
    monkeypatch.setattr("torchdarn.reporting.plots.figures.save", lambda *_: None)
