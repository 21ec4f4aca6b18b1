"""Numba is a fast path, never a condition."""

import pytest
from helpers import python

EVERY_ENTRY = """
import sys, warnings
import numpy as np, torch, torchdarn as td
warnings.filterwarnings("always", ".*Numba")
torch.set_num_threads(2)
model, operator = td.Lorenz96(8), td.Pointwise("cubic", 2)
twin = td.simulate(model, operator, every=2, steps=12, members=6, repeats=2, near_truth=True, spin_up=20)
for filter in td.GuardedMAP(), td.ETKF(inflation=1.1, rotate=True), td.IETKFRN(max_iterations=5):
    auto, slow = (td.assimilate(model, twin.ensemble, twin.observations, filter, backend=b) for b in ("auto", "torch"))
    torch.testing.assert_close(auto.mean, slow.mean, rtol=1e-9, atol=1e-9)
    assert auto.backend == "torch" and auto.forecast(2).mean.isfinite().all()
assert np.isfinite(td.Analyser(td.LETKF(), operator, 1.0).analyse(twin.ensemble[0].numpy(), np.ones(4))).all()
td.check_filter(td.ETKF(), members=10)
assert td.run("steps=4 repeats=1 filter.max_iterations=5 log.tensorboard=false hydra.run.dir=out").rmse.notnull()
"""
BREAKAGES = {
    "it is not installed": "import sys; sys.modules['numba'] = None",
    "a module has moved": "import numba.core.lowering; del numba.core.lowering.Lower",
    "a method is gone, which shows only in compiling": (
        "from numba.core.codegen import CPUCodegen; del CPUCodegen._function_pass_manager"
    ),
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_every_entry_runs_on_torch_and_says_so_once(breakage, tmp_path):
    done = python(BREAKAGES[breakage] + EVERY_ENTRY, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert done.stderr.count("Numba cannot be used") == 1, done.stderr


def test_the_command_runs_without_numba(tmp_path):
    program = BREAKAGES["it is not installed"] + "; from torchdarn.cli import main; main()"
    done = python(program, "filter=guarded_map", "steps=8", "repeats=1", "hydra.run.dir=out", cwd=tmp_path)
    assert done.stderr.count("Numba cannot be used") == 1 and "backend torch" in done.stdout
