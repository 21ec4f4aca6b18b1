"""Programs written against a release keep working, with their numbers."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize(
    "program", sorted(Path(__file__).with_name("released").glob("*.py")), ids=lambda path: path.stem
)
def test_a_released_program_passes_unchanged(program, tmp_path):
    done = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, released = (
        json.loads(path.read_text()) for path in (tmp_path / "numbers.json", program.with_suffix(".json"))
    )
    assert found.keys() == released.keys()
    for name, numbers in released.items():
        np.testing.assert_allclose(found[name], numbers, rtol=1e-6, err_msg=name)
