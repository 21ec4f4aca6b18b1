"""Scores and advice without a truth."""

import pickle

import numpy as np
import pandas
import pytest
import scipy.stats
import torch
from helpers import identity

import torchdarn as td
from torchdarn.reporting import scores

RNG = np.random.default_rng(0)
MEMBERS, VALUES = RNG.normal(size=(10, 2)), RNG.normal(size=(30, 3)).cumsum(0)
VALUES[[3, 20], 0] = np.nan
DATES = pandas.date_range("2021-12-22", periods=30)


def three(x):
    return torch.cat([x, x.sum(-1, keepdim=True)], -1)


def run(values=VALUES, withhold=("sum",), **options):
    frame = pandas.DataFrame(values, DATES, ["a", "b", "sum"])
    observations = td.Observations(frame, operator=three, step_length="1d", **{"noise": [0.5, 1, 2]} | options)
    return td.assimilate(identity, MEMBERS, observations, td.GuardedMAP(), 1.0, withhold=withhold, keep="members")


def crps(readings, mean, deviation):
    """By its definition, as an integral."""
    grid = np.linspace(-60, 60, 24001)[:, None]
    found = ((scipy.stats.norm.cdf(grid, mean, deviation) - (grid >= readings)) ** 2).sum(0) * 0.005
    return found[~np.isnan(readings + mean)].mean()


def test_the_scores_are_their_definitions(monkeypatch):
    monkeypatch.setattr(scores, "_VALUES_AT_ONCE", 60)
    result = run()
    found, frame = result.scores(since="2022").sel(experiment=0), pandas.DataFrame(VALUES)
    assert found.equals(result.scores(since=10).sel(experiment=0)) and found["count"].values.tolist() == [19, 20, 20]
    readings, mean = VALUES[10:, 0], result.predicted_mean[0, 10:, 0].numpy()
    deviation, last = (
        np.sqrt(result.predicted_spread[0, 10:, 0].numpy() ** 2 + 0.5),
        frame[0].ffill().shift().to_numpy(),
    )
    sizes = pandas.Series((readings - mean) / deviation)
    wanted = {
        "rmse": np.nanmean((readings - mean) ** 2) ** 0.5,
        "bias": np.nanmean(readings - mean),
        "crps": crps(readings, mean, deviation),
        "log_score": -np.nanmean(scipy.stats.norm.logpdf(readings, mean, deviation)),
        "coverage": (sizes.dropna().abs() < 1.645).mean(),
        "persistence_crps": crps(readings, last[10:], np.nanmean((VALUES[:10, 0] - last[:10]) ** 2) ** 0.5),
        "climatology_crps": crps(readings, np.nanmean(VALUES[:10, 0]), np.nanstd(VALUES[:10, 0])),
    }
    assert {name: found[name].sel(sensor="a").item() for name in wanted} == pytest.approx(wanted, rel=2e-3)
    assert found.autocorrelation.sel(sensor="a").item() == pytest.approx(sizes.autocorr(), abs=0.05)
    analysed = result.members[0, 10:].sum(-1).mean(-1).numpy()
    assert found.analysis_rmse.values[2] == pytest.approx(np.mean((VALUES[10:, 2] - analysed) ** 2) ** 0.5)
    assert found.overall_rmse.sel(group="assimilated") == pytest.approx(
        np.average(found.rmse[:2] ** 2, weights=[19, 20]) ** 0.5
    )
    assert pickle.loads(pickle.dumps(result)).scores(10).equals(result.scores(10))
    with pytest.raises(td.InputError, match="after the last observation"):
        result.scores("2023")


def test_a_withheld_sensor_is_never_assimilated():
    result = run()
    assert torch.equal(result.mean, run(VALUES * [1, 1, np.nan], withhold=()).mean)
    assert np.array_equal(result.to_xarray().observed[0], VALUES, equal_nan=True)
    assert not torch.allclose(result.mean, run(withhold=()).mean)


def test_a_bias_and_whole_turns_change_no_score():
    plain, biased = run(), run(VALUES + np.array([4, 0, -2]), bias=[4, 0, -2])
    assert torch.allclose(biased.predicted_mean - plain.predicted_mean, torch.tensor([4.0, 0, -2]).double())
    turned = run(VALUES % 360, period=360)
    for name in ("crps", "persistence_crps", "analysis_rmse"):
        for other in (biased, turned):
            assert other.scores()[name].values == pytest.approx(plain.scores()[name].values, nan_ok=True)
    assert turned.scores().climatology_crps.values == pytest.approx(plain.scores().climatology_crps.values, rel=0.01)


def test_counts_are_scored_with_their_own_variance():
    counts = td.Observations([0], [[7.0]], torch.exp, likelihood=torch.distributions.Poisson)
    result = td.assimilate(identity, 1.5 + 0.1 * MEMBERS[:, :1], counts, td.GuardedMAP())
    mean, spread = result.predicted_mean.item(), result.predicted_spread.item()
    assert result.scores().log_score.item() == pytest.approx(
        -scipy.stats.norm.logpdf(7, mean, (mean + spread**2) ** 0.5)
    )


def test_a_diverged_experiment_has_no_scores():
    observations = td.Observations(range(6), np.ones((6, 1)), identity, 1.0)
    result = td.assimilate(lambda x, t: x / (3 - t), MEMBERS[:, :1], observations, td.ETKF())
    assert result.status == ["diverged"] and result.scores().crps.isnull().all()


def advice(values, Q, R, model=identity, **options):
    members = np.random.default_rng(0).normal(size=(12, values.shape[-1]))
    observations = td.Observations(range(values.shape[-2]), values, identity, R)
    return td.assimilate(model, members, observations, td.GuardedMAP(), Q, **options).advice


def walks(*shape, Q=1.0):
    rng = np.random.default_rng(1)
    return Q**0.5 * rng.normal(size=shape).cumsum(-2) + rng.normal(size=shape)


def test_advice_names_the_noise_that_is_wrong_and_leaves_a_sound_run_alone():
    wrong = {
        (1e-3, 1): "a larger model noise,",
        (50, 1): "a smaller model noise,",
        (1, 50): "a smaller observation noise,",
    }
    wrong[0.05, 8] = "a larger model noise and a smaller observation noise"
    Q, R = np.array([*wrong, *[(1, 1)] * 40]).T[..., None, None]
    values = walks(len(Q), 300, 1)
    observations = td.Observations(range(300), values, identity, variances=R + 0 * values)
    found = td.assimilate(identity, MEMBERS[:, :1], observations, td.ETKF(exact_noise=True), Q).advice
    for text, words in zip(found, wrong.values(), strict=False):
        assert f"Try {words}" in text and "td.fit(" in text and "sensor 0" in text
    assert sum(map(bool, found[len(wrong) :])) <= 1
    assert "Try a larger observation noise" in advice(walks(300, 1, Q=0.05), 0.05, 0.02)[0]


def test_advice_asks_for_localization_where_the_members_are_too_few():
    model = td.Lorenz96()
    twin = td.simulate(model, td.Pointwise("linear", 2), steps=400, members=10, near_truth=True)
    advice = {
        width: td.assimilate(model, twin.ensemble, twin.observations, td.ETKF(localization=width), 1e-6).advice[0]
        for width in (None, 1000.0)
    }
    assert "Try localization or more members first" in advice[None]
    assert "too large" in advice[1000.0] and "localization" not in advice[1000.0]


def test_advice_after_a_fit_tells_a_calmer_record_from_a_wrong_model():
    values = np.random.default_rng(0).normal(size=(400, 1)) * np.repeat([3.0, 1.0], 200)[:, None]
    observations = td.Observations(range(400), values, identity, 1.0)
    fitted = td.fit(identity, MEMBERS[:, :1], observations, td.ETKF(), unknown="noise", until=199)
    assert "calmer" in fitted.result.advice[0] and "trend" not in fitted.result.advice[0]


def test_advice_names_a_bias_that_a_large_noise_hides():
    values = 0.02 * np.arange(200)[:, None] + 0.1 * RNG.normal(size=(200, 1))
    assert "sensor 0 have a bias, with the readings above" in advice(values, 4e-4, 4.0)[0]


def test_advice_names_one_bad_sensor_among_sound_ones():
    values = walks(200, 5)
    values[:, 3] += 4 * np.random.default_rng(2).normal(size=200)
    (text,) = advice(values, 1.0, 1.0)
    assert "of sensor 3 are too large" in text and "its own noise" in text


def test_advice_notices_a_model_error_that_stations_share():
    places, rng = td.Geometry(range(5)), np.random.default_rng(0)
    values = td.Correlated(1.0, 6.0).draw(places, 200).numpy().cumsum(0) + 0.3 * rng.normal(size=(200, 5))
    assert "td.Correlated" in advice(values, 1.0, 0.09, geometry=places)[0]
    assert advice(values, td.Correlated(1.0, 6.0), 0.09, geometry=places) == [None]


def test_a_few_wild_readings_do_not_ask_for_more_noise():
    values = 0.5 * np.random.default_rng(0).normal(size=(300, 1))
    values[[200, 250]] = 25
    observations = td.Observations(range(300), values, identity, 1.0)
    (text,) = td.assimilate(identity, MEMBERS[:, :1], observations, td.ETKF(), 1e-4).advice
    assert "gross_error" in text and "larger" not in text
