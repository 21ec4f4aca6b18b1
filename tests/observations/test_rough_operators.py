"""Slopes of operators that are stepped, tabulated or in single precision, at any origin."""

import numpy as np
import pytest
import torch
from helpers import analyse, identity

import torchdarn as td
from torchdarn.numerics.clock import Clock
from torchdarn.observations.operators import bind_operator
from torchdarn.observations.resolution import find_least_steps

TABLE = torch.linspace(-20, 20, 4001, dtype=torch.float64)
ROUGH = {
    "rounded in NumPy": lambda x: np.round(np.asarray(x), 2),
    "rounded in torch": lambda x: (100 * x).round() / 100,
    "partly rounded": lambda x: x / 2 + (50 * x).round() / 100,
    "from a table": lambda x: TABLE[torch.searchsorted(TABLE, x.contiguous()).clamp(max=4000)] + 0 * x,
    "single precision": lambda x: (np.asarray(x) + 300).astype("float32").astype(float) - 300,
}
SMOOTH = {
    "exponential": lambda x: (x * x / 10).exp(),
    "a kink": lambda x: x.relu(),
    "flat at every member": lambda x: (x - 30).relu(),
    "an angle": lambda x: torch.atan2(x, x.roll(1, -1)),
    "interpolated": lambda x: np.interp(np.asarray(x), TABLE, TABLE**2),
}


@pytest.mark.parametrize("size", [1, 40, 300])
@pytest.mark.parametrize("name", ROUGH)
def test_the_default_filter_sees_through_the_steps(name, size):
    rng = np.random.default_rng(0)
    members, values = rng.normal(size=(20, size)), rng.normal(size=size)
    found, wanted = (analyse(td.GuardedMAP(), members, values, own, 0.01) for own in (ROUGH[name], identity))
    torch.testing.assert_close(found.mean, wanted.mean, atol=0.03, rtol=0)
    torch.testing.assert_close(found.spread, wanted.spread, atol=0, rtol=0.1)


@pytest.mark.parametrize(
    "filter", [td.Var3D(), td.EKF(), td.OptimalInterpolation(), td.IETKFRN(jacobian="differences")]
)
def test_so_do_the_other_filters_that_take_slopes(filter):
    members = np.random.default_rng(0).normal(size=(20, 1))
    found, wanted = (analyse(filter, members, [1.0], own, 0.01) for own in (ROUGH["rounded in torch"], identity))
    assert wanted.mean.item() > 0.7 and found.mean.item() == pytest.approx(wanted.mean.item(), abs=0.03)


@pytest.mark.parametrize("filter", [td.EnSF(), td.GuardedMAP(jacobian="jacrev")])
def test_a_gradient_that_was_asked_for_is_warned_of(filter):
    with pytest.warns(UserWarning, match="steps or rounding"):
        analyse(filter, np.random.default_rng(0).normal(size=(20, 1)), [1.0], ROUGH["rounded in torch"])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_operator_keeps_its_derivative(name, dtype):
    members = torch.tensor(3 * np.random.default_rng(0).normal(size=(1, 8, 200)), dtype=dtype)
    with torch.no_grad():
        operator = bind_operator(SMOOTH[name], "operator", members, 0, Clock(1.0, None))
    assert find_least_steps(operator, members[0]) is None


def test_steps_wider_than_the_first_spread():
    rng = np.random.default_rng(0)
    truth = np.cumsum(0.3 * rng.normal(size=(200, 1)), axis=0)
    observations = td.Observations(range(1, 201), truth.round(), lambda x: x.round(), 0.1)
    members = 0.05 * rng.normal(size=(20, 1))
    ours, etkf = (
        td.assimilate(identity, members, observations, own, 0.09, truth=truth) for own in (td.GuardedMAP(), td.ETKF())
    )
    assert ours.rmse.mean() < 1.15 * etkf.rmse.mean()


def test_a_long_step_may_leave_the_operators_domain():
    members = np.random.default_rng(0).lognormal(0, 1, (50, 1))
    result = analyse(td.GuardedMAP(), members, [2.0], lambda x: (10 * x.sqrt()).round() / 10, 0.05)
    assert result.mean.item() == pytest.approx(3.7, abs=0.6)


@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.Var3D()])
def test_map_coordinates_are_as_good_as_local_ones(filter):
    rng, found = np.random.default_rng(0), []
    walk, errors = 5 + np.cumsum(0.2 * rng.normal(size=(20, 2)), 0), 0.1 * rng.normal(size=(20, 4))
    members = 5 + rng.normal(size=(20, 2))
    for origin in np.array([5e5, 5.4e6]), np.zeros(2):

        def ranges(x, origin=origin):
            return np.linalg.norm(np.asarray(x)[..., None, :] - origin - [[0, 0], [10, 0], [0, 10], [10, 10]], axis=-1)

        observations = td.Observations(range(1, 21), ranges(origin + walk) + errors, ranges, 0.01)
        found.append(td.assimilate(identity, origin + members, observations, filter, 0.04).mean.numpy() - origin)
    np.testing.assert_allclose(*found, atol=2e-3)
