"""Programs written against a release keep working, with their numbers."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

# The scores of a Kuramoto-Sivashinsky twin, whose chaotic spin-up magnifies the rounding of the machine's FFT.
CHAOTIC = {("13caacf", "twins"): [6, 7, 22, 23, 38, 39]}
# The log-likelihood under a distribution, which was the sum of each sensor's own, and is now that of them all together.
CORRECTED = {("206259e", "counts"): [3]}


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
        kept = np.ones(np.shape(numbers), bool)
        kept.flat[(CHAOTIC | CORRECTED).get((program.stem, name), [])] = False
        np.testing.assert_allclose(np.array(found[name])[kept], np.array(numbers)[kept], rtol=1e-6, err_msg=name)
