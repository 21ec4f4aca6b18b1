"""Where an exact answer exists, the default filter gives it; and what the data do not inform stays as it is."""

import numpy as np
import pytest
import reference
import torch
from helpers import analyse, identity, linear_operator, random_covariance
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchdarn as td


def first(x):
    return x[..., :1]


def random_system(rng, size, kind, noisy):
    """M, H, Q, R's diagonal, the first covariance and the variables' units."""
    sensors, hidden = rng.integers(1, size + 4), size // 3 if kind == "partly unobservable" else 0
    dynamics, operator = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(sensors, size))
    if kind == "stable":
        dynamics = dynamics * rng.uniform(0.3, 0.99, size)
    if hidden:  # constants that no sensor sees
        dynamics = np.eye(size)
        dynamics[hidden:, hidden:], operator[:, :hidden] = np.linalg.qr(rng.normal(size=(size - hidden,) * 2))[0], 0
    shaken = noisy * (rng.uniform(size=size) < 0.7)
    noise = 10 ** rng.uniform(-3, 0) * random_covariance(rng, size) * np.outer(shaken, shaken)
    units = 10 ** rng.uniform(-6, 6, size)
    return dynamics, operator, noise, 10 ** rng.uniform(-2, 1, sensors), random_covariance(rng, size), units


def distances_from_kalman(seed, size, spare, kind, noisy, filter=td.GuardedMAP, cycles=500):
    """For each variable the RMS distance of the means in Kalman's sd, and all ratios of the spreads."""
    rng = np.random.default_rng(seed)
    dynamics, operator, noise, variances, prior, units = random_system(rng, size, kind, noisy)
    truth, *members = rng.multivariate_normal(np.zeros(size), prior, size + spare + 1)
    steps = np.cumsum(rng.integers(1, 3, cycles))
    kicks = rng.multivariate_normal(np.zeros(size), noise, steps[-1])
    mean, covariance, values, exact = np.mean(members, 0), np.atleast_2d(np.cov(np.transpose(members))), [], []
    for step in range(1, steps[-1] + 1):
        truth, mean = dynamics @ truth + kicks[step - 1], dynamics @ mean
        covariance = dynamics @ covariance @ dynamics.T + noise
        if step in steps:
            seen = rng.uniform(size=len(operator)) < 0.8
            values.append(np.where(seen, rng.normal(operator @ truth, variances**0.5), np.nan))
            sensed = operator[seen], np.diag(variances[seen]), values[-1][seen]
            mean, covariance, _ = reference.kalman_update(mean, covariance, *sensed)
            covariance = (covariance + covariance.T) / 2
            exact.append((mean, np.diag(covariance).clip(0) ** 0.5))
    observations = td.Observations(steps, values, linear_operator(operator / units), variances)
    model = linear_operator(dynamics * units[:, None] / units)
    result = td.assimilate(model, members * units, observations, filter(), noise * np.outer(units, units))
    means, spreads = np.swapaxes(exact, 0, 1)
    spreads = np.where(spreads > 1e-100, spreads, np.nan)  # a stable system without noise comes to rest
    errors = (result.mean[0].numpy() / units - means) / spreads
    return np.nanmean(errors**2, 0) ** 0.5, result.spread[0].numpy() / units / spreads


@settings(max_examples=12, phases=[Phase.generate])  # shrinking would take minutes
@given(
    st.integers(0, 10**6),
    st.integers(1, 30),
    st.integers(6, 20),
    st.sampled_from(["stable", "neutral", "partly unobservable"]),
    st.booleans(),
)
def test_on_a_linear_system_it_is_the_kalman_filter(seed, size, spare, kind, noisy):
    distances, ratios = distances_from_kalman(seed, size, spare, kind, noisy)
    assert distances.max() < 0.3 and 0.8 < np.nanmin(ratios) <= np.nanmax(ratios) < 1.25


@pytest.mark.parametrize(
    "filter",
    [
        td.GuardedMAP,
        lambda: td.ETKF(exact_noise=True, inflation="adaptive"),
        lambda: td.LETKF(exact_noise=True, inflation="adaptive", localization="adaptive"),
        lambda: td.EAKF(exact_noise=True, inflation="adaptive", localization="adaptive"),
        lambda: td.IEnKS(exact_noise=True),
        lambda: td.IEnKS(exact_noise=True, localization=1e9),
    ],
)
def test_with_exact_noise_that_holds_to_rounding(filter):
    distances, ratios = distances_from_kalman(0, 9, 1, "partly unobservable", True, filter, cycles=30)
    assert distances.max() < 1e-5 and np.abs(ratios - 1).max() < 1e-4  # with one member to spare, digits are lost


def test_the_sampling_error_of_the_first_ensemble_is_no_evidence():
    rng = np.random.default_rng(0)
    members, values = rng.normal(size=(8, 36, 30)), rng.normal(size=(8, 30))  # far out in the members' own covariance
    ours, exact = (analyse(filter, members, values, identity, 1e-4) for filter in (td.GuardedMAP(), td.ETKF()))
    assert exact.diagnostics["chi_square"].max() > 4 * 30
    torch.testing.assert_close(ours.spread, exact.spread)
    assert ours.diagnostics["guard_weight"].max() == 0


def test_drawn_noise_has_sampling_error():
    drawn = distances_from_kalman(0, 9, 1, "neutral", True, lambda: td.GuardedMAP(exact_noise=False), cycles=30)
    assert drawn[0].max() > 0.1


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(1, 8))
def test_exact_noise_keeps_the_mean_and_adds_its_covariance(seed, members, size):
    rng = np.random.default_rng(seed)
    ensemble, noise = rng.normal(size=(members, size + 2)), np.pad(random_covariance(rng, size), 1)
    ensemble[:, 1] = 3  # no spread yet
    observations = td.Observations([1], [np.nan], first, 1.0)
    after = td.assimilate(identity, ensemble, observations, td.ETKF(exact_noise=True), noise).ensemble[0].numpy()
    known = np.ones_like(noise) if members > size + 2 else np.eye(size + 2)
    np.testing.assert_allclose(known * np.cov(after.T), known * (np.cov(ensemble.T) + noise), atol=1e-8)
    np.testing.assert_allclose(after.mean(0), ensemble.mean(0), atol=1e-12)
    np.testing.assert_allclose(after[:, [0, -1]], ensemble[:, [0, -1]], atol=1e-6)  # the noiseless keep their members


@pytest.mark.parametrize(
    ("operator", "model_noise", "drift"),
    [
        (first, 0.0, 0.0),
        (lambda x: x[..., :1] + x[..., :1] ** 3, [0.01, 0], 0.0),  # nonlinear, and so inflated
        (first, 0.0, 0.1),  # a wrong model, and so widened
    ],
)
def test_an_unobserved_constant_keeps_its_mean_and_spread(operator, model_noise, drift):
    rng = np.random.default_rng(0)
    members = np.linalg.qr(np.column_stack([np.ones(30), rng.normal(size=(30, 2))]))[0][:, 1:] * 29**0.5
    truth = 0.5 + np.cumsum(drift + np.max(model_noise) ** 0.5 * rng.normal(size=(8, 500, 1)), axis=1)
    observations = td.Observations(range(1, 501), operator(truth) + rng.normal(size=truth.shape), operator, 1.0)
    result = td.assimilate(identity, members, observations, td.GuardedMAP(), model_noise)
    assert np.abs(result.mean[:, -1, 0].numpy() - truth[:, -1, 0]).max() < 2
    assert result.mean[:, -1, 1].abs().max() < 0.5 and (result.spread[:, -1, 1] - 1).abs().max() < 0.15


def test_an_unobserved_difference_keeps_its_spread():
    def total(x):
        return (x[..., :1] + x[..., 1:]) ** 3

    rng = np.random.default_rng(0)
    members, truth = rng.normal(size=(8, 30, 2)), 1 + np.cumsum(0.03 * rng.normal(size=(8, 500, 1)), axis=1)
    observations = td.Observations(range(1, 501), truth**3 + 0.3 * rng.normal(size=truth.shape), total, 0.09)
    after = td.assimilate(identity, members, observations, td.GuardedMAP(), np.full((2, 2), 0.03**2 / 4)).ensemble
    ratios = np.diff(after).std(1) / np.diff(members).std(1)
    assert 0.8 < ratios.min() < ratios.max() < 1.25


def test_a_parameter_is_kept_through_a_dry_spell():
    rng = np.random.default_rng(0)
    rain, level, values = np.r_[rng.exponential(2, 50), np.zeros(450)], np.zeros(16), []
    for amount in rain:
        level = 0.8 * level + 0.5 * amount + 0.1 * rng.normal(size=16)
        values.append(level + 0.2 * rng.normal(size=16))
    observations = td.Observations(range(1, 501), np.array(values).T[..., None], first, 0.04)

    def model(x, t, parameters):
        return 0.8 * x + parameters * rain[round(t)]

    members = rng.normal([0, 0.6], [0.1, 0.2], (16, 30, 2))
    result = td.assimilate(model, members, observations, td.GuardedMAP(), 0.01, parameters=1)
    assert (result.mean[:, -1, 1] - 0.5).abs().median() < 0.02
    torch.testing.assert_close(result.mean[:, -1, 1], result.mean[:, 60, 1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["torch", "numpy"])
@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.LETKF(inflation="adaptive", localization="adaptive")])
def test_many_observations_of_a_small_state(filter, kind):
    rng = np.random.default_rng(0)
    matrix, members = rng.normal(size=(100_000, 5)), rng.normal(size=(12, 5))
    values = matrix @ rng.normal(size=5) + rng.normal(size=100_000)
    operator = linear_operator(matrix) if kind == "torch" else lambda x: np.asarray(x) @ matrix.T
    result = analyse(filter, members, values, operator)  # a matrix over pairs of sensors would take 80 GB
    precision = np.linalg.inv(np.cov(members.T))
    covariance = np.linalg.inv(precision + matrix.T @ matrix)
    np.testing.assert_allclose(
        result.mean[0, 0], covariance @ (precision @ members.mean(0) + values @ matrix), atol=1e-6
    )
    np.testing.assert_allclose(result.ensemble[0].T.cov(), covariance, atol=1e-10)
