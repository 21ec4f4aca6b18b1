"""The two-scale models, and twin experiments whose truth has a model of its own."""

import numpy as np
import pytest
import torch
from helpers import lorenz96, scores, series
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.numerics.backend import Backend

TRUNCATED = "experiment=truncated_guarded_map"
SHORT = "filter=etkf observation=linear observation.stride=1 observation.every=2 steps=6 repeats=1 ensemble_size=5"


def runge_kutta(tendency, x, dt):
    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3)) / 6


def resolved(u, forcing):
    return np.array([(u[(k + 1) % len(u)] - u[k - 2]) * u[k - 1] - u[k] + forcing for k in range(len(u))])


@given(st.integers(4, 7), st.integers(1, 5), st.integers(2, 6))
def test_torch_and_the_kernel_follow_the_printed_equations(slow, fast, members):
    forcing, h, b, c = [20.0, 13.0], [1.0, 0.7], 8.0, 11.0
    model = td.TwoScaleLorenz(slow, fast, forcing, h, b, c)
    states = torch.from_numpy(np.random.default_rng(0).normal(size=(2, members, model.size)))

    def tendency(x):
        u, v, n = x[:slow], x[slow:], slow * fast
        quick = [c * b * v[(j + 1) % n] * (v[j - 1] - v[(j + 2) % n]) - c * v[j] for j in range(n)]
        du = resolved(u, forcing[1]) - h[1] * c / b * v.reshape(slow, fast).sum(1)
        return np.concatenate([du, quick + h[1] * c / b * u[np.arange(n) // fast]])

    np.testing.assert_allclose(model(states)[1, 1], runge_kutta(tendency, states[1, 1].numpy(), 0.005), atol=1e-13)
    found, means, spreads = model._fast_forecast(states, model._values(), 2, Backend())
    assert torch.equal(found, model(model(states)))
    torch.testing.assert_close((means[:, 1], spreads[:, 1]), (found.mean(1), found.var(1).mean(-1).sqrt()))


def test_the_truncated_model_follows_its_equation():
    def tendency(u):
        return resolved(u, 20) - (0.262 + 1.45 * u - 0.0121 * u**2 - 0.00713 * u**3 + 0.000296 * u**4)

    state = 4 * np.random.default_rng(0).normal(size=8)
    np.testing.assert_allclose(td.TruncatedLorenz()(state), runge_kutta(tendency, state, 0.05))
    np.testing.assert_allclose(td.TruncatedLorenz(closure=[3.82])(state), td.Lorenz96(8, 20 - 3.82)(state))


def test_each_fast_variable_is_nearest_to_its_slow_one():
    geometry = td.TwoScaleLorenz(5, 4)._geometry()
    assert geometry.distances(geometry.points[5:], geometry.points[:5]).argmin(1).tolist() == sorted([*range(5)] * 4)


def test_the_truth_is_the_first_variables_of_the_finer_model_at_every_tenth_step():
    full = td.TwoScaleLorenz(8, 4)
    fine = td.simulate(full, full.slow_variables, 1e-12, every=10, steps=600, repeats=2)
    coarse = td.simulate(td.TruncatedLorenz(), None, 1e-12, steps=60, repeats=2, true_model=full)
    assert torch.equal(coarse.truth, fine.truth[:, ::10, :8]) and coarse.ensemble.shape == (2, 20, 8)
    for twin in (fine, coarse):
        torch.testing.assert_close(twin.observations.values, coarse.truth[:, 1:], atol=1e-4, rtol=0)


def test_the_command_line_makes_the_same_twin(run):
    summary = run(f"{SHORT} model=truncated_lorenz truth.model=two_scale_lorenz truth.fast=4")
    model = td.TruncatedLorenz()
    twin = td.simulate(model, every=2, steps=6, members=5, true_model=td.TwoScaleLorenz(8, 4))
    result = td.assimilate(model, twin.ensemble, twin.observations, td.ETKF(), truth=twin.truth)
    np.testing.assert_array_equal(series(summary).truth, twin.truth[0, 1:])
    np.testing.assert_allclose(series(summary).rmse[0, 1::2], result.rmse[0])


def rising(x, inputs):
    return torch.ones_like(x) * inputs


def test_a_truth_of_ones_own_gets_the_inputs_and_the_operator_the_time_of_the_filters_step():
    twin = td.simulate(
        td.ODE(rising, 0.5), lambda x, t: x + t, 1e-20, steps=3, spin_up=0, inputs=[[1.0], [2.0], [4.0]],
        initial_mean=[5.0, 6.0], initial_variance=1e-20, true_model=td.ODE(rising, 0.125), true_size=3,
    )  # fmt: skip
    np.testing.assert_allclose(twin.truth[0], np.add.outer([0, 0.5, 1.5, 3.5], [5, 6]))
    np.testing.assert_allclose(twin.observations.values[0, :, 0], [6, 7.5, 10])


@pytest.mark.parametrize(
    ("command", "steps"),
    [
        ("model.size=6 model.forcing=3 truth.model=custom truth.function=helpers.lorenz96", [0.05]),
        ("model=custom model.function=helpers.identity model.size=6 truth.model=lorenz96 truth.size=6", [0.05]),
        ("model.size=6 model.dt=0.04 truth.dt=0.02", [0.02, 0.02]),
    ],
)
def test_any_model_can_be_the_truth(run, command, steps):
    truth = torch.from_numpy(series(run(f"{SHORT} {command}")).truth.values)
    later = truth[:-1]
    for dt in steps:
        later = lorenz96(later, dt=dt)
    torch.testing.assert_close(later, truth[1:])


def test_the_true_forcing_is_the_usual_one_of_each_model(run):
    summary = run(f"{SHORT} model=truncated_lorenz model.forcing=15")
    truth = series(summary).truth.values
    np.testing.assert_allclose(td.TruncatedLorenz(forcing=20)(truth[:-1]), truth[1:])


def test_the_short_form_of_wilks_setting(run):
    setting = "model=two_scale_lorenz observation=slow +setting=wilks_2005"
    summary = run(f"{setting} filter=etkf filter.inflation=1.1 steps=3000 repeats=2 baseline=false")
    assert scores(summary, "rmse_analysis").mean() < 0.35
    assert scores(summary, "rmse_climatology").mean() == pytest.approx(0.93, rel=0.1)


def test_the_guarded_map_beats_the_observations_with_the_truncated_model(run):
    assert scores(run(f"{TRUNCATED} steps=300 repeats=2"), "rmse_analysis").max() < 0.1**0.5


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{TRUNCATED} model.dt=0.012", "whole number of steps of truth.model"),
        (f"{TRUNCATED} truth.size=100", "truth.size=100, but TwoScale"),
        (f"{TRUNCATED} model.closure=[]", "model.closure must"),
        (f"{TRUNCATED} truth.fast=0", "truth.fast must"),
        (f"{TRUNCATED} truth.sigma=3", "truth.sigma is not a key"),
        ("truth.model=lorenz63", "truth.model has 3 variables, fewer"),
        ("truth.model=lorenz", "truth.model must be one of"),
        ("truth.model=custom", "needs truth.function"),
        ("truth.function=helpers.identity", "needs truth.model=custom"),
        ("observation=slow", "needs model=two_scale_lorenz"),
    ],
)
def test_bad_settings_are_named(run, command, message):
    with pytest.raises(td.InputError, match=message):
        run(command)
