"""Inflation, bounds and rotation keep a linear total that all members share, wherever there is no taper."""

import numpy as np
import pytest
import torch
from helpers import analyse, identity
from scipy.ndimage import gaussian_filter1d

import torchdarn as td

pytestmark = pytest.mark.filterwarnings("ignore:In .* the innovations")


def epidemic(x):
    caught, cured = 0.4 * x[..., 0] * x[..., 1], 0.15 * x[..., 1]
    return x + np.stack([-caught, caught - cured, cured], -1)


@pytest.mark.parametrize("members", [30, 300])
def test_the_shares_of_a_population_add_up_to_one(members):
    rng, state = np.random.default_rng(0), np.array([0.985, 0.005, 0.01])
    values = np.array([(state := epidemic(state))[1:2] for _ in range(80)]) + 0.005 * rng.normal(size=(4, 80, 1))
    values[:, 40:] += 0.06  # a jump, and then a lasting misfit
    observations = td.Observations(range(1, 81), values, lambda x: x[..., 1:2], 0.005**2)
    result = td.assimilate(epidemic, rng.dirichlet([180, 2, 18], (4, members)), observations, td.GuardedMAP())
    assert all(
        result.diagnostics[name].max() > least
        for name, least in (("guard_weight", 0), ("widening", 0), ("inflation", 1))
    )
    assert (result.ensemble.sum(-1) - 1).abs().max() < 1e-9 and (result.mean.sum(-1) - 1).abs().max() < 1e-9


@pytest.mark.parametrize("noisy", [False, True])
def test_few_members_without_a_taper_keep_a_weighted_total(noisy):
    rng = np.random.default_rng(0)
    areas = rng.uniform(1, 3, 30)
    level = np.eye(30) - np.outer(areas, areas) / (areas @ areas)

    def flow(x):
        flux = 0.2 * x + 0.05 * x.sin()
        return x + (flux.roll(1, -1) - flux) / torch.tensor(areas)

    observations = td.Observations(range(1, 61), 2 + rng.normal(size=(60, 10)), td.Pointwise(stride=3), 0.1)
    given = (
        flow,
        rng.normal(size=(12, 30)) @ level,
        observations,
        td.GuardedMAP(localization=None),
        0.01 * noisy * level,
    )
    result = td.assimilate(*given)
    assert result.diagnostics["guard_weight"].max() > 0 < result.diagnostics["widening"].max()
    assert np.abs(result.ensemble.numpy() @ areas).max() < 1e-6


@pytest.mark.parametrize("members", [20, 200])
def test_the_guard_keeps_a_fields_correlations(members):
    ensemble = gaussian_filter1d(np.random.default_rng(0).normal(size=(members, 60)), 6, mode="wrap") / 20
    result = analyse(td.GuardedMAP(covariance=4.0), ensemble, [2.0], lambda x: x[..., 30:31], 0.01)
    assert result.diagnostics["guard_weight"] > 0 and result.mean[0, 0, 28:33].min() > 1.5  # and no spike at the sensor


def test_collapsed_members_gain_a_direction():
    observations = td.Observations([1], [[2.0, -2.0]], identity, 0.01)
    members = np.random.default_rng(0).normal(size=(20, 2))
    result = td.assimilate(lambda x: x[..., [0, 0]] / 100, members, observations, td.GuardedMAP(covariance=10.0))
    assert result.mean[0, 0, 0] > 1 > -1 > result.mean[0, 0, 1]
