"""Readiness for a GPU, shown on the CPU; and the CUDA tests themselves, which need one."""

import numpy as np
import pytest
import torch
from helpers import FILTERS, cubic, every_second, lorenz96, scores
from torch.utils._python_dispatch import TorchDispatchMode

import torchdarn as td
from torchdarn.config.schema import FILTERS as FILTER_NAMES

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def arguments(name, size=8, **placement):
    rng = np.random.default_rng(0)
    ensemble, values = (
        torch.tensor(2 + rng.normal(size=shape), **placement) for shape in ((2, 10, size), (2, 3, size // 2))
    )
    values[0, 1], values[1, 2, 0] = torch.nan, torch.nan
    linear = name in ("linear_rn", "inversion_rn")
    observations = td.Observations([1, 2, 4], values, every_second if linear else cubic, 1.0, gross_error=50)
    return lorenz96, ensemble, observations, FILTERS[name](), 0.0 if name == "ienks" else 0.01


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("name", "size"),
    [*((name, 8) for name in FILTERS), ("guarded_map", 520), ("letkf_adaptive", 520), ("ietkf_rn_jacrev", 520)],
)
def test_every_tensor_takes_its_device_from_the_inputs(name, size, backend):
    given = arguments(name, size)
    expected = td.assimilate(*given, backend=backend)
    with torch.device("meta"):  # a tensor made on the default device has no values, and fails or spreads
        result = td.assimilate(*given, backend=backend)
    assert torch.equal(result.ensemble, expected.ensemble)


@pytest.mark.parametrize("setting", ["", "filter=guarded_map model=kuramoto_sivashinsky model.size=16 model.length=22"])
def test_a_twin_run_takes_its_device_from_the_config(run, setting):
    command = f"steps=8 repeats=2 filter.max_iterations=3 backend=torch {setting}"
    expected = run(command)
    with torch.device("meta"):
        assert run(command)["experiments"] == expected["experiments"]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", FILTERS)
def test_float32_follows_float64(name, backend):
    single, double = (
        td.assimilate(*arguments(name, dtype=dtype), backend=backend) for dtype in (torch.float32, torch.float64)
    )
    assert single.ensemble.dtype == single.mean.dtype == single.log_likelihood.dtype == torch.float32
    torch.testing.assert_close(single.mean.double(), double.mean, rtol=0, atol=0.05)


class SyncCounter(TorchDispatchMode):
    """Counts the operations whose result the host has to wait for."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        waits = ("_local_scalar_dense", "nonzero", "equal", "unique", "masked_select", "check_errors")
        self.count += any(word in operation.name() for word in waits)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("jacobian", ["spsa", "jacrev"])
def test_the_lm_loop_syncs_once_in_32_iterations(jacobian):
    ensemble, counts = torch.linspace(1, 3, 40).reshape(5, 8).double(), []
    observations = td.Observations([0], [[-1.0, 5.0]], lambda x: x[..., :2] ** 2, 1.0)  # the first has no solution
    for cap in (64, 64 + 320):
        filter = td.IETKFRN(jacobian=jacobian, beta=0.01, max_iterations=cap, descent_only=True)
        with SyncCounter() as counter:
            result = td.assimilate(lorenz96, ensemble, observations, filter, backend="torch")
        assert result.diagnostics["iterations"].item() == cap
        counts.append(counter.count)
    assert counts[1] - counts[0] == 10


@needs_cuda
@pytest.mark.parametrize("name", FILTERS)
def test_cuda_equals_the_cpu(name):
    on_gpu, on_cpu = (td.assimilate(*arguments(name, device=device)) for device in ("cuda", "cpu"))
    assert on_gpu.mean.is_cuda
    torch.testing.assert_close(on_gpu.mean.cpu(), on_cpu.mean, rtol=0, atol=1e-6)


@needs_cuda
@pytest.mark.parametrize("name", FILTER_NAMES)
def test_a_twin_run_on_cuda(run, name):
    command = f"filter={name} observation=linear steps=12 repeats=2 device="
    np.testing.assert_allclose(scores(run(command + "cuda")), scores(run(command + "cpu")), rtol=1e-6)
