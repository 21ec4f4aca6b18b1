"""`GuardedMAP` on a large state of which the sensors read little."""

import numpy as np
import pytest
import torch
from helpers import identity
from scipy.ndimage import gaussian_filter1d

import torchdarn as td
from torchdarn.filters.guarded_map.domains import choice, sensed

SIZE, PLACES = 512, np.arange(8, 512, 42)
LINE = td.Geometry(np.arange(SIZE))


def smooth(*shape, length=12, seed=0):
    fields = gaussian_filter1d(np.random.default_rng(seed).normal(size=(*shape, SIZE)), length, mode="wrap")
    return fields / fields.std()


def bending(x):
    return x + 0.3 * x.roll(1, -1).sin()


OPERATORS = {
    "one variable": td.Pointwise("cubic", stride=40),
    "three variables": lambda x: x[..., PLACES] + x[..., PLACES + 9] * x[..., PLACES - 1].relu(),
    "opaque": lambda x: np.asarray(x)[..., PLACES] + np.asarray(x)[..., PLACES + 1] / 2,
    "moving": td.MovingSensors(12),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_it_equals_the_dense_filter(name, monkeypatch):
    used, regress = [], sensed.Whole.regress
    monkeypatch.setattr(sensed.Whole, "regress", lambda *own: used.append(1) or regress(*own))
    values = 0.3 * np.random.default_rng(1).normal(size=(2, 2, 12 + (name == "one variable")))
    values[1, 0, 3] = np.nan
    observations = td.Observations([1, 3], values, OPERATORS[name], 0.2)
    filter = td.GuardedMAP(localization=[90, 120], inflation=1.01, guard=False, bounds="off", model_runs=3)
    given = bending, smooth(2, 12), observations, filter, 1e-3
    found = td.assimilate(*given, geometry=LINE)
    assert used and found.diagnostics["model_runs"].max() > 1
    monkeypatch.setattr(choice, "SMALLEST_TILED", 10**9)
    torch.testing.assert_close(found.ensemble, td.assimilate(*given, geometry=LINE).ensemble, rtol=1e-6, atol=1e-6)


def test_the_first_half_width_follows_each_ensembles_smoothness():
    members = np.stack([smooth(20, length=length) for length in (0.1, 6)])
    observations = td.Observations([0], np.zeros((1, 12)), OPERATORS["moving"], 1.0)
    rough, smoother = td.assimilate(identity, members, observations, td.GuardedMAP()).diagnostics["half_width"][:, 0]
    assert rough == 7 and smoother == pytest.approx(7 * 6 * 2**0.5, rel=0.2)


@pytest.mark.parametrize(("noise", "series"), [(0.03, "guard_weight"), (0.25, "widening")])
def test_an_overconfident_field_is_widened_smoothly(noise, series):
    truth, steps, sensors = 0.5 * smooth(seed=1, length=30), range(150), td.MovingSensors(40)
    errors = noise**0.5 * np.random.default_rng(2).normal(size=(150, 40))
    observations = td.Observations(steps, np.array([sensors(truth, step) for step in steps]) + errors, sensors, noise)
    given = identity, 0.003 * smooth(10, length=30), observations
    guarded, plain = (
        td.assimilate(*given, td.GuardedMAP(guard=guard, covariance=0.25), truth=np.tile(truth, (150, 1)))
        for guard in (True, False)
    )
    assert guarded.diagnostics[series].max() > 0 and guarded.rmse[0, -1] < 0.5 * plain.rmse[0, -1]
    anomalies = guarded.ensemble - guarded.mean[:, -1:]
    assert anomalies.diff().std() < 0.4 * anomalies.std()  # √2 for noise


def test_the_guard_moves_members_that_have_no_spread():
    observations = td.Observations([0], np.full((1, 13), 5.0), td.Pointwise(stride=40), 0.01)
    result = td.assimilate(identity, np.zeros((10, SIZE)), observations, td.GuardedMAP(covariance=25.0), geometry=LINE)
    assert result.mean[0, 0, ::40].min() > 4
