"""What docs/design.md says of the code's shape."""

import ast
import json
import re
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
DESIGN = (PACKAGE.parent / "docs/design.md").read_text("utf-8")
ORDER = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", DESIGN.partition("## The packages")[2].partition("\n## ")[0], re.MULTILINE
)
ORDER += ["meanings", "errors"]
ONLY_IN = {"numba": {"kernels"}, "tensorboard": {"reporting"}, "hydra": {"cli", "api", "config", "studies"}}
NOT_OURS = {"_replace", "_fields", "_asdict", "_target_", "_exit", "_C", "_dynamo", "_disable_dynamo", "_validate_args"}
NOT_OURS |= {"_getframe", "_DropoutNd"}


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        if (package := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) in ORDER:
            yield package, path, ast.parse(path.read_bytes())


def imports(tree):
    """Those that are run. A type may be named from anywhere."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imports(node)


def test_imports_point_one_way():
    assert {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_"} - {"py", "conf"} == set(ORDER)
    for package, path, tree in modules():
        for name in set(imports(tree)) - {"torchdarn.kernels"}:  # which imports nothing until a kernel is wanted
            top, _, rest = name.partition(".")
            assert package in ONLY_IN.get(top, {package}), (path, name)
            assert top != "torchdarn" or ORDER.index(rest.split(".")[0]) >= ORDER.index(package), (path, name)


def test_only_jit_touches_numbas_internals():
    for _, path, tree in modules():
        names = {name for name in imports(tree) if name.startswith(("numba", "llvmlite"))}
        assert path.parent.name == "jit" or names <= {"numba.prange"}, path


def test_no_module_uses_anothers_private_name():
    """A subclass may use its base's, through `self`."""
    for _, path, tree in (module for module in modules() if module[1].parent.name != "jit"):
        nodes, inherits = list(ast.walk(tree)), lambda node: ast.unparse(node.value) in ("self", "cls", "super()")
        stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own = {getattr(node, "name", None) for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {node.id for node in stores if isinstance(node, ast.Name)}
        own |= {node.attr for node in stores if isinstance(node, ast.Attribute) and inherits(node)}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and not inherits(node)} - own
        used |= {name.rpartition(".")[2] for name in imports(tree)}
        assert not {name for name in used - NOT_OURS if re.fullmatch("_[^_].*", name) and name != "_repr_png_"}, path


def test_every_file_that_the_design_names_exists():
    names = set(re.findall(r"`([\w/]+\.pyi?)`", DESIGN)) - {"torchdarn/filters/pull.py"}
    paths = [path.as_posix() for folder in ("torchdarn", "tests") for path in (PACKAGE.parent / folder).rglob("*.py*")]
    assert len(names) > 20 and [name for name in names if not any(path.endswith(f"/{name}") for path in paths)] == []


def test_no_shared_code_tests_a_filters_name():
    names = {*filters.listed(), *(own.class_name for own in filters.listed().values())}
    for package, path, tree in modules():
        tests = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Call)]
        tests = [node for node in tests if isinstance(node, ast.Compare) or ast.unparse(node.func) == "isinstance"]
        words = {getattr(part, "value", getattr(part, "id", None)) for node in tests for part in ast.walk(node)}
        assert package == "filters" or not words & names, path


@pytest.mark.skipif(CONFIG_FOLDER.parent == PACKAGE, reason="needs a checkout")
def test_a_built_in_filter_takes_its_file_its_config_and_one_line(tmp_path):
    for folder in (PACKAGE, CONFIG_FOLDER):
        shutil.copytree(folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("*.nb?"))
    listing = re.search(r"```python\n(.*?)```", DESIGN.partition("## Adding a filter")[2], re.DOTALL)[1]
    (tmp_path / "torchdarn/filters/pull.py").write_text(listing, "utf-8")
    (tmp_path / "conf/filter/pull.yaml").write_text("name: pull\n")
    with (tmp_path / "torchdarn/__init__.pyi").open("a") as names:
        names.write("from .filters.pull import Pull as Pull\n")
    problem = "observation=linear observation.stride=1 model.size=8 steps=8 repeats=1 backend=torch"
    done = cli(f"filter=pull filter.strength=1 +grid.filter.inflation=[1,2] {problem} hydra.run.dir=out", tmp_path)
    assert done.returncode == 0 and "does not use" not in done.stderr, done.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["experiments"][0]["spread_analysis"] < 1e-9
    assert "strength" in cli("--help", tmp_path).stdout
    subprocess.run([sys.executable, "-c", "from torchdarn import Pull"], cwd=tmp_path, check=True)
