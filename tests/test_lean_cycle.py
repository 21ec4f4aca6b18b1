"""What spares a small cycle its torch calls: listed arrays, series that wait, and spreads that are left out."""

import pickle

import numpy as np
import pytest
import torch
from helpers import cubic, every_second, identity

import torchdarn as td
from torchdarn.kernels import arithmetic, statistics
from torchdarn.kernels.bridge import to_array, to_tensor
from torchdarn.numerics import host
from torchdarn.numerics.functions import UserFunction
from torchdarn.runs import cycle_series


def listed(*shape, seed=0):
    return host.tensor_of(np.random.default_rng([seed, *shape]).normal(size=shape))


def numpy_model(x):
    return 0.9 * np.roll(np.asarray(x), 1, -1) + np.sin(np.asarray(x))


def assimilated(batch=2, operator=every_second, model=numpy_model, filter=None, gaps=False, **options):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(batch, 9, 3))
    if gaps:
        values[0, 2], values[-1, 4, 1] = np.nan, np.nan
    observations = td.Observations(2 * np.arange(1, 10), values, operator, [1.0, 2.0, 0.5])
    return td.assimilate(
        model, rng.normal(size=(batch, 8, 6)), observations, filter or td.ETKF(inflation=1.1), **options
    )


def all_of(result):
    return result.diagnostics | {name: getattr(result, name) for name in ("mean", "forecast_spread", "ensemble")}


def test_a_listed_tensor_is_an_ordinary_one():
    tensor = to_tensor(array := np.zeros((2, 3)), torch.zeros(1, dtype=torch.float64))
    assert to_array(tensor.add_(1)) is array and array.sum() == 6 and not vars(tensor)
    assert host.array_behind(pickle.loads(pickle.dumps(tensor))) is None
    assert host.array_behind(tensor.requires_grad_()) is None


def test_the_list_stays_small_and_a_run_clears_it():
    constant = torch.zeros(3)
    host.pin(constant)
    assert all(listed(2) is not None and len(host.listed) <= 256 for _ in range(600))
    assert host.array_behind(constant) is not None and host.array_behind(listed(2000)) is None
    assimilated()
    assert host.array_behind(constant) is None


def test_the_shortcuts_on_listed_tensors_equal_torch():
    ensemble, first, second = listed(2, 5, 3), listed(2, 3), listed(2, 3, seed=1)
    assert torch.equal(host.paired(first, second), torch.stack([first, second], 1))
    both = host.with_member(ensemble, first)
    assert torch.equal(both, torch.cat([ensemble, first[:, None]], 1))
    assert all(map(torch.equal, host.without_member(both), (ensemble, first)))
    assert torch.equal(arithmetic.scaled(ensemble, 1.1), ensemble * 1.1)
    for members in (ensemble, ensemble.repeat(1, 1025, 1)):  # listed, and large
        assert torch.equal(arithmetic.misfits(first, second, members), (first[:, None] - members) * second[:, None])
    assert torch.equal(statistics.mean_if_finite(ensemble), statistics.moments(ensemble)[0])
    for unfit in (ensemble.clone(), listed(2, 5, 4), listed(1, 5, 3), listed(3)):
        assert arithmetic.misfits(first, second, unfit) is None


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("operator", [cubic, lambda x: np.tanh(np.asarray(x)[..., :3])])
def test_the_lean_cycle_follows_the_torch_path(batch, operator, gaps):
    fast, slow = (all_of(assimilated(batch, operator, gaps=gaps, backend=name)) for name in ("auto", "torch"))
    torch.testing.assert_close(fast, slow, rtol=1e-8, atol=1e-8, equal_nan=True)


@pytest.mark.parametrize("filter", [td.ETKF(inflation=1.1), td.GuardedMAP()])
@pytest.mark.parametrize("switch", [(cycle_series, "_WAITING_VALUES"), (host, "_LARGEST")])
def test_waiting_and_listing_change_no_bit(filter, switch, monkeypatch):
    lean = all_of(assimilated(filter=filter, gaps=True))
    monkeypatch.setattr(*switch, 0)
    torch.testing.assert_close(all_of(assimilated(filter=filter, gaps=True)), lean, rtol=0, atol=0, equal_nan=True)


def test_a_series_that_comes_and_goes_keeps_its_steps():
    class Sometimes(td.Filter):
        def update(self, problem):
            if problem.step % 4 == 0:
                problem.log("seen", float(problem.step))
            return problem.ensemble

    seen = assimilated(filter=Sometimes()).diagnostics["seen"][0]
    assert seen.nan_to_num().tolist() == [0, 4, 0, 8, 0, 12, 0, 16, 0]


def test_a_small_cycle_makes_few_torch_calls():
    class Calls(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += function.__name__ not in ("__get__", "numel")
            return function(*args, **(kwargs or {}))

    counts = []
    for cycles in (10, 110):
        observations = td.Observations(range(1, cycles + 1), np.zeros((cycles, 3)), identity, 1.0)
        with Calls() as calls:
            td.assimilate(numpy_model, np.eye(4, 3), observations, td.ETKF(inflation=1.1))
        counts.append(calls.count)
    assert counts[1] - counts[0] < 50


def test_an_overflow_between_observations_has_its_own_step():
    def model(x, step):
        return np.asarray(x) + np.array([0, np.inf if step == 4 else 0])[: len(x), None, None]

    with pytest.warns(UserWarning, match="member 0 and 7 more at step 5"):
        assert assimilated(model=model).diverged_at == [None, 5]


@pytest.mark.parametrize(
    ("function", "axes"),
    [
        (lambda x: 2 * x, 2),
        (lambda x: 2 * x[:, :, :], 3),
        (lambda x: np.roll(x, 1, axis=x.ndim - 1) * x.ndim, 3),
    ],
)
def test_a_lone_experiment_loses_its_batch_axis_only_where_that_changes_nothing(function, axes):
    seen = []
    wrapped = UserFunction(lambda x: seen.append(x.ndim) or function(np.asarray(x)), "model", listed(1, 4, 3))
    states = listed(1, 4, 3)
    assert np.array_equal(wrapped(states), function(states.numpy())) and seen[-1] == axes


def test_a_numpy_function_shares_no_memory_with_the_run():
    kept = np.zeros((2, 4, 3))

    def model(x):
        x.fill(1.0)
        return kept[: len(x), : x.shape[1]]

    states = listed(2, 4, 3)
    before, result = states.clone(), UserFunction(model, "model", states)(states)
    kept += 1
    assert torch.equal(states, before) and not result.any()
