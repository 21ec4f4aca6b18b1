"""What docs/design.md says of the code's shape."""

import ast
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import cli

import torchdarn as td
from torchdarn.config import filters
from torchdarn.config.schema import CONFIG_FOLDER

PACKAGE = Path(td.__file__).parent
# Each may import only those after it.
ORDER = "cli studies runs reporting filters updates solvers models observations kernels numerics files config"
ORDER += " meanings garbage errors"
ONLY_IN = {"numba": {"kernels"}, "tensorboard": {"reporting"}, "hydra": {"cli", "config", "studies"}}


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        if (room := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) in ORDER.split():
            yield room, path, ast.parse(path.read_bytes())


def test_imports_point_one_way():
    order = ORDER.split()
    assert {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_"} - {"py", "conf"} == set(order)
    for room, path, tree in modules():
        for node in ast.walk(tree):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import | ast.ImportFrom) else []
            for name in [f"{node.module}.{name}" for name in names] if isinstance(node, ast.ImportFrom) else names:
                top, _, rest = name.partition(".")
                assert room in ONLY_IN.get(top, {room}), (path, name)
                assert top != "torchdarn" or order.index(rest.split(".")[0]) >= order.index(room), (path, name)


def test_no_shared_code_tests_a_filters_name():
    names = {*filters.listed(), *(own.class_name for own in filters.listed().values())}
    for room, path, tree in modules():
        tests = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Call)]
        tests = [node for node in tests if isinstance(node, ast.Compare) or ast.unparse(node.func) == "isinstance"]
        words = {getattr(part, "value", getattr(part, "id", None)) for node in tests for part in ast.walk(node)}
        assert room == "filters" or not words & names, path


NEW_FILTER = """
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.filters.base import Filter


class Pull(Filter):
    _name = "pull"

    def __init__(self, *, strength: PerExperiment = 0.5, **common):
        super().__init__(**common)
        self.strength = strength

    def update(self, problem):
        return problem.ensemble + problem.each(self.strength)[:, None, None] * problem.misfits
"""


@pytest.mark.skipif(CONFIG_FOLDER.parent == PACKAGE, reason="needs a checkout")
def test_a_built_in_filter_takes_its_file_its_config_and_one_line(tmp_path):
    for folder in (PACKAGE, CONFIG_FOLDER):
        shutil.copytree(folder, tmp_path / folder.name)
    (tmp_path / "torchdarn/filters/pull.py").write_text(NEW_FILTER)
    (tmp_path / "conf/filter/pull.yaml").write_text("name: pull\n")
    with (tmp_path / "torchdarn/__init__.pyi").open("a") as names:
        names.write("from .filters.pull import Pull as Pull\n")
    problem = "observation=linear observation.stride=1 model.size=8 steps=8 repeats=1 backend=torch"
    done = cli(f"filter=pull filter.strength=1 +grid.filter.inflation=[1,2] {problem} hydra.run.dir=out", tmp_path)
    assert done.returncode == 0 and "does not use" not in done.stderr, done.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["experiments"][0]["spread_analysis"] < 1e-9
    assert "strength" in cli("--help", tmp_path).stdout
    subprocess.run([sys.executable, "-c", "from torchdarn import Pull"], cwd=tmp_path, check=True)
