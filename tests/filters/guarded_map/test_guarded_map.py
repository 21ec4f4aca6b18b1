import numpy as np
import pytest
import reference
import scipy.optimize
import torch
from helpers import analyse, cubic, identity, scores, series
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td

OPERATORS = "observation=custom observation.function=hard_operators"


def opaque_cubic(x):
    return np.asarray(x)[..., ::2] ** 3 / 5


@pytest.mark.parametrize("operator", [cubic, opaque_cubic])
def test_the_mean_is_the_map_estimate_and_the_spread_its_curvature(operator):
    rng = np.random.default_rng(0)
    ensemble = 4 + 0.2 * rng.normal(size=(30, 6))
    background, precision, values = ensemble.mean(0), np.linalg.inv(np.cov(ensemble.T)), cubic(np.full(6, 4.2))
    best = scipy.optimize.minimize(
        lambda x: ((values - cubic(x)) ** 2).sum() + (x - background) @ precision @ (x - background), background
    ).x
    result = analyse(td.GuardedMAP(inflation=1, guard=False), ensemble, values, operator)
    slope = np.diag(0.6 * best**2)[::2]
    np.testing.assert_allclose(result.mean[0, 0], best, atol=5e-3)
    np.testing.assert_allclose(result.ensemble[0].T.cov(), np.linalg.inv(precision + slope.T @ slope), atol=2e-4)


def test_an_open_sign_keeps_the_spread_wide():
    ensemble = 0.3 + 3 * np.random.default_rng(0).normal(size=(200, 1))
    result = analyse(td.GuardedMAP(inflation=1), ensemble, [9.0], lambda x: x * x)
    assert abs(result.mean.item()) < 1.5 and result.spread.item() > 2.4  # the modes are at ±3


@given(st.integers(0, 10**6), st.sampled_from([td.GuardedMAP, td.ETKF, td.DEnKF, td.EnKF, td.EAKF, td.IEnKS]))
def test_the_guard_brings_an_overconfident_filter_under_the_bound(seed, kind):
    rng = np.random.default_rng(seed)
    ensemble, values = 0.01 * rng.normal(size=(30, 4)), 4 + rng.uniform(size=4)
    guarded = analyse(kind(guard=td.Guard(covariance=20.0)), ensemble, values, identity).diagnostics
    unguarded = analyse(kind(guard=False), ensemble, values, identity).diagnostics
    assert guarded["guard_weight"] > 0
    assert guarded["residual_analysis"] < guarded["residual_bound"] < unguarded["residual_analysis"]


def test_a_users_bounds_hold_for_every_member():
    ensemble = np.random.default_rng(0).normal(size=(30, 2))
    result = analyse(td.GuardedMAP(bounds=(0, [1, 5])), ensemble, [0.0, 3.0], identity)
    assert result.ensemble.min() >= -1e-12 and result.ensemble[0, :, 0].max() <= 1 + 1e-12 < result.ensemble.max()
    assert result.diagnostics["bounded"] > 0


@pytest.mark.parametrize("model_knows", [True, False])
def test_automatic_bounds_never_cut_a_drift(model_knows):
    steps, drift = np.arange(1, 151), torch.tensor([0.5, -2.0]).double()
    observations = td.Observations(steps, 0.5 * steps[:, None], lambda x: x[..., :1], 0.01)
    ensemble = 0.3 * np.random.default_rng(0).normal(size=(30, 2))
    bounded, free = (
        td.assimilate(lambda x: x + drift * model_knows, ensemble, observations, td.GuardedMAP(bounds=bounds), 0.01)
        for bounds in ("auto", None)
    )
    assert bounded.mean[0, -1, 0] == pytest.approx(75, abs=0.5)
    torch.testing.assert_close(bounded.mean[0, -1, 0], free.mean[0, -1, 0], atol=0.2, rtol=0)
    assert (bounded.mean - free.mean)[0, -1, 1].abs() < free.spread[0, -1, 1]


@pytest.mark.parametrize("operator", [cubic, opaque_cubic, lambda x: (x * x.roll(1, -1))[..., ::2]])
def test_tiles_match_the_whole_domain(operator, monkeypatch):
    rng = np.random.default_rng(0)
    ensemble = 3 + 0.1 * rng.normal(size=(2, 20, 300))
    values = np.asarray(operator(torch.tensor(3 + 0.1 * rng.normal(size=(2, 300)))))
    values[0, 7] = np.nan
    filter = td.GuardedMAP(localization=4, guard=False)
    tiled = analyse(filter, ensemble, values, operator)
    monkeypatch.setattr("torchdarn.filters.guarded_map.domains.choice.SMALLEST_TILED", 1000)
    whole = analyse(filter, ensemble, values, operator)
    increment = np.abs(whole.mean[:, 0].numpy() - ensemble.mean(1)).max()
    assert 0 < (tiled.mean - whole.mean).abs().max() < 0.03 * increment


def test_the_guard_sees_one_lost_region_of_a_large_domain():
    ensemble, truth = 0.05 * np.random.default_rng(0).normal(size=(20, 2000)), np.zeros(2000)
    truth[500:530] = 5  # over the whole domain, Φ/p is under 1
    result = analyse(td.GuardedMAP(covariance=10.0), ensemble, truth, identity)
    assert result.mean[0, 0, 505:525].mean() > 2 and result.spread[0, 0, 1000:].max() < 0.1


def test_a_wide_taper_on_a_short_ring_is_repaired():
    assert np.linalg.eigvalsh(reference.ring_taper(10, 4))[0] < -1e-3
    ensemble = np.outer([-30.0, 0, 30], np.ones(10))  # C is the taper itself, times 900
    assert analyse(td.GuardedMAP(localization=4, guard=False), ensemble, np.ones(10), identity).status == ["ok"]


@pytest.mark.parametrize(
    ("setting", "limit"),
    [
        ("", 0.08),
        ("observation=exponential", 0.3),
        ("model.forcing=6", 1.2),
        ("ensemble_size=5", 0.35),
        ("model.size=200 repeats=1", 0.1),
        (f"{OPERATORS}.opaque_cubic", 0.15),
        (f"{OPERATORS}.product", 0.3),
        (f"{OPERATORS}.ramp", 0.5),
    ],
)
def test_it_locks_on_from_a_cold_start(run, setting, limit):
    summary = run(f"filter=guarded_map steps=700 burn_in=400 repeats=4 seed=5 baseline=false {setting}")
    assert scores(summary).mean() < limit and scores(summary, "iterations").mean() < 4
    assert series(summary).guard_weight.max() > 0
