"""The kernels' cache on disk: when it is renewed, and that nothing which happens to it ends a run."""

import shutil
from pathlib import Path

import pytest
from helpers import python

import torchdarn as td
from torchdarn.kernels.jit import caching

KERNELS = Path(td.__file__).parent / "kernels"
WORD = "from torchdarn.kernels.ensemble import draws; print(draws.open_stream(1, 2), draws.word_at(1, 2))"


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    return shutil.copytree(KERNELS.parent, tmp_path / "torchdarn", ignore=shutil.ignore_patterns("__pycache__"))


def test_a_kernel_is_compiled_aloud_once_and_again_only_for_its_own_files(package):
    def run_after_editing(name, old="\nimport", new="\n\nimport"):
        (package / name).write_text((package / name).read_text("utf-8").replace(old, new, 1), "utf-8")
        done = python(WORD, cwd=package.parent)
        return done.stderr.count("compiling kernels"), done.stdout

    first, unrelated = run_after_editing("kernels/ensemble/draws.py"), run_after_editing("kernels/ensemble/spsa.py")
    shared = run_after_editing("numerics/draws.py", "0xBF58", "0xBF59")
    assert (first[0], unrelated[0], shared[0]) == (1, 0, 1) and first[1] == unrelated[1] != shared[1]
    assert len(list(package.rglob("*.nbc"))) == 2  # none is stale, and none is of an inner function


def test_every_form_of_import_counts_for_the_cache(tmp_path):
    imports = (
        "from torchdarn.kernels.ensemble import (\n    rotation,\n    draws as own,\n)\nimport torchdarn.meanings\n"
    )
    (tmp_path / "own.py").write_text(imports)
    found = caching.sources(tmp_path / "own.py")
    assert {KERNELS / name for name in ("ensemble/rotation.py", "ensemble/draws.py", "jit/compiling.py")} < found
    assert {KERNELS.parent / "meanings.py", KERNELS.parent / "numerics/draws.py"} < found
    assert KERNELS / "ensemble/spsa.py" not in found


def test_kernels_run_where_nothing_can_be_cached(package):
    (blocked := package / "kernels/ensemble/__pycache__").touch()
    done = python(WORD, cwd=package.parent, XDG_CACHE_HOME=str(blocked), HOME=str(blocked))
    assert len(done.stdout.split()) == 2 and done.stderr.count("UserWarning: no folder can be written") == 1


DAMAGES = {
    "an index cut short": ("*.nbi", lambda content: content[: len(content) // 2]),
    "machine code cut short": ("*.nbc", lambda content: content[:100]),
    "zeros in the machine code": ("*.nbc", lambda content: content[:300] + bytes(400) + content[700:]),
}


def test_a_damaged_cache_is_made_again(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    right = python(WORD, **cache).stdout
    for name, (pattern, damage) in DAMAGES.items():
        for file in tmp_path.rglob(pattern):
            file.write_bytes(damage(file.read_bytes()))
        mended = python(WORD, **cache)
        assert mended.stdout == right and mended.stderr.count("is damaged, and is made again") == 1, name
    assert python(WORD, **cache).stderr == ""


def test_a_full_disk_is_a_note(tmp_path):
    resource = pytest.importorskip("resource")
    limit = f"import resource; resource.setrlimit({resource.RLIMIT_FSIZE}, (500, 500)); "  # Python ignores SIGXFSZ
    done = python(limit + WORD, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert len(done.stdout.split()) == 2 and done.stderr.count("note: kernels cannot be cached") == 1
