"""Readiness for a GPU, shown on the CPU; and the CUDA tests themselves, which need one."""

import tempfile
import warnings
from types import SimpleNamespace

import filelock
import numpy as np
import pytest
import torch
from helpers import FILTERS, analyse, cubic, every_second, identity, lorenz96, lorenz96_twin, scores
from torch.utils._python_dispatch import TorchDispatchMode

import torchdarn as td
from torchdarn.config import composing, grid
from torchdarn.config.cells import Launch, experiments_of
from torchdarn.config.filters import listed
from torchdarn.filters.guarded_map import cusum_inflation
from torchdarn.numerics.functions import UserFunction
from torchdarn.numerics.host_sync import HostSync
from torchdarn.studies import devices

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


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.append(operation.name())
        return operation(*args, **(kwargs or {}))

    def count(self, *words):
        return sum(any(word in name for word in words) for name in self.names)

    @property
    def syncs(self):
        """What the host has to wait for. `lift_fresh` is a copy from Python to the device."""
        waits = ("_local_scalar_dense", "nonzero", "equal", "unique", "masked_select", "check_errors")
        return self.count(*waits, "lift_fresh", "tolist")


@pytest.mark.parametrize("jacobian", ["spsa", "jacrev"])
def test_the_lm_loop_syncs_once_in_32_iterations(jacobian):
    if jacobian == "jacrev" and torch.__version__ < "2.13":
        pytest.skip("jacrev itself synchronises in torch 2.6")
    ensemble, counts = torch.linspace(1, 3, 40).reshape(5, 8).double(), []
    observations = td.Observations([0], [[-1.0, 5.0]], lambda x: x[..., :2] ** 2, 1.0)  # the first has no solution
    for cap in (64, 64 + 320):
        filter = td.IETKFRN(jacobian=jacobian, beta=0.01, max_iterations=cap, descent_only=True)
        with Operations() as counter:
            result = td.assimilate(lorenz96, ensemble, observations, filter, backend="torch")
        assert result.diagnostics["iterations"].item() == cap
        counts.append(counter.syncs)
    assert counts[1] - counts[0] == 10


@pytest.mark.parametrize("filter", [td.ETKF(rotate=True), td.LETKF(), td.GuardedMAP()])
def test_a_cycle_has_no_factorisation_that_cuda_runs_one_at_a_time(filter):
    _, ensemble, observations = lorenz96_twin(members=40, cycles=3, repeats=2)
    with Operations() as operations:
        td.assimilate(lorenz96, ensemble, observations, filter, backend="torch")
    assert operations.count("bmm") and not operations.count("svd", "eigh", "_qr", "householder")


def test_a_settled_cycle_of_guarded_map_syncs_three_times(monkeypatch):
    _, ensemble, observations = lorenz96_twin(cycles=70, repeats=2)
    operations, counts, tolist = Operations(), [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: operations.names.append("tolist") or tolist(tensor))

    def model(x):
        counts.append(operations.syncs)
        operations.names.clear()
        return lorenz96(x)

    with operations:
        td.assimilate(model, ensemble, observations, td.GuardedMAP(), backend="torch")
    assert counts[-15:] == [3] * 15


def test_answers_that_were_taken_wrongly_change_no_result(monkeypatch):
    truth, ensemble, _ = lorenz96_twin(size=12, members=10, every=2, cycles=90, repeats=2)
    values, attempts, inflate = cubic(truth), [], cusum_inflation.inflate_prior
    values[0, 60] += 300  # a rejection by the χ² test, out of the blue
    given = lorenz96, ensemble, td.Observations(2 * np.arange(1, 91), values, cubic, 1.0), td.GuardedMAP()
    monkeypatch.setattr(cusum_inflation, "inflate_prior", lambda *own: attempts.append(own[1].step) or inflate(*own))
    hoping = td.assimilate(*given, backend="torch")
    assert attempts.count(122) == 2
    monkeypatch.setattr(HostSync, "guess", lambda _: None)
    assert torch.equal(td.assimilate(*given, backend="torch").mean, hoping.mean)


class Elsewhere(torch.Tensor):
    is_cpu = False

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def test_a_function_that_falls_back_to_the_host_says_why():
    def operator(x):
        if isinstance(x, Elsewhere):
            raise RuntimeError("Expected all tensors to be on the same device")
        return 2 * x

    sample = torch.rand(1, 3, 2).as_subclass(Elsewhere)
    with pytest.warns(UserWarning, match=r"operator does not run on .*same device.*by differences"):
        UserFunction(operator, "operator", sample)
    with warnings.catch_warnings(action="error"):
        assert UserFunction(identity, "operator", sample).native


def test_tensors_on_mps_are_refused():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    with pytest.raises(td.InputError, match=r"ensemble is on mps.*\.cpu\(\)"):
        analyse(td.ETKF(), torch.rand(3, 2).as_subclass(OnMps), [1.0, 1.0], identity)


@pytest.fixture
def two_gpus(monkeypatch, tmp_path):
    properties = SimpleNamespace(total_memory=16e9, uuid="mock")
    answers = {"is_available": True, "device_count": 2, "get_device_properties": properties, "empty_cache": None}
    for name, answer in (answers | {"mem_get_info": (16e9, 16e9)}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize(
    ("command", "device", "reason"),
    [
        ("", "cpu", "about 320 numbers"),
        ("repeats=1000", "cpu", "about 40,000 numbers"),
        ("repeats=1000 filter=etkf", "cuda:1", "about 800,000 numbers"),
        ("filter=letkf model.size=40000", "cuda:1", "should win from 262,144"),
        ("filter=eakf model.size=40000", "cpu", "about 3,200 numbers"),
        ("filter=etkf model.size=10000000", "cpu", "too large for the GPU"),
        ("device=cuda:0", "cuda:0", "as asked"),
    ],
)
def test_auto_takes_a_gpu_only_for_large_operations(two_gpus, command, device, reason):
    experiments = experiments_of(grid.cells(composing.plain(composing.compose(command.split()))))
    choice = devices.choose(experiments, job=3)
    assert str(choice.device) == device and reason in choice.reason


def test_a_run_says_and_records_where_it_ran(two_gpus, run, capsys):
    summary = run("steps=4 filter=etkf")
    assert f"runs on cpu: {summary['device_reason'][0]}" in capsys.readouterr().err
    assert summary["device"] == "cpu" and summary["versions"]["numpy"] == np.__version__


def test_a_job_has_a_gpu_to_itself(two_gpus, tmp_path):
    gpu, launch = torch.device("cuda:0"), Launch(threads=1, neighbours=64)
    with devices.hold(gpu, launch):
        assert devices.usable_bytes(gpu, launch) == 0.8 * 16e9
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(*tmp_path.glob("*gpu-mock.lock")).acquire(timeout=0)


@needs_cuda
@pytest.mark.parametrize("name", FILTERS)
def test_cuda_equals_the_cpu(name):
    on_gpu, on_cpu = (td.assimilate(*arguments(name, device=device)) for device in ("cuda", "cpu"))
    assert on_gpu.mean.is_cuda
    torch.testing.assert_close(on_gpu.mean.cpu(), on_cpu.mean, rtol=0, atol=1e-6)


@needs_cuda
@pytest.mark.parametrize("name", listed())
def test_a_twin_run_on_cuda(run, name):
    command = f"filter={name} observation=linear steps=12 repeats=2 device="
    np.testing.assert_allclose(scores(run(command + "cuda")), scores(run(command + "cpu")), rtol=1e-6)
