"""The methods of Luo and Hoteit (2014), against the printed equations and their guarantees."""

import numpy as np
import pytest
import reference
import torch
from helpers import analyse, cubic, every_second, linear_operator, random_covariance, scores
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.numerics.draws import Draws, Purpose, label

RATIOS = {
    "exponential": lambda i: np.exp(-1 / i),
    "harmonic": lambda i: 1 - 1 / (i + 1),
    "geometric": lambda i: 0.9,
    "constant": None,
}
seeds = st.integers(0, 10**6)


def spsa_signs(iteration, size):
    words = Draws.seeded([0], [0], "cpu").words(label(Purpose.SPSA), size, first=iteration // 64 * size)[0].tolist()
    return np.array([-1.0 if word >> (63 - iteration % 64) & 1 else 1.0 for word in words])


def cubic_jacobian(x, _):
    return np.diag(0.6 * x**2)[::2]


def problem(seed=1, size=12):
    rng = np.random.default_rng(seed)
    ensemble = 3 + rng.normal(size=(8, size))
    return rng, ensemble, cubic(3 + rng.normal(size=size))


@pytest.mark.parametrize("schedule", RATIOS)
@pytest.mark.parametrize("jacobian", ["spsa", "jacrev", "differences"])
@pytest.mark.parametrize("full", [False, True])
def test_one_analysis_equals_the_printed_equations(schedule, jacobian, full):
    rng, ensemble, values = problem()
    covariance = random_covariance(rng, 12) if full else np.diag(rng.uniform(1, 3, 12))
    noise = random_covariance(rng, 6) if full else np.diag(rng.uniform(0.5, 2, 6))
    root = reference.matrix_power(covariance, 0.5)

    def spsa(x, iteration):
        return reference.spsa_jacobian(cubic, x, root, spsa_signs(iteration, 12))

    slope, cap = (spsa, 70) if jacobian == "spsa" else (cubic_jacobian, 6)
    bound = 0.3 * np.sqrt(6)
    mean, count = reference.nudge(
        ensemble.mean(0), cubic, slope, covariance, noise, values, bound, cap, RATIOS[schedule]
    )
    given_covariance, given_noise = (covariance, noise) if full else (np.diag(covariance), np.diag(noise))
    filter = td.IETKFRN(covariance=given_covariance, jacobian=jacobian, beta=0.3, max_iterations=cap, schedule=schedule)
    result = analyse(filter, ensemble, values, cubic, given_noise)
    members = mean + reference.etkf(ensemble, cubic, noise, values)[1]
    np.testing.assert_allclose(result.ensemble[0], members, rtol=0, atol=1e-8 if jacobian == "differences" else 1e-9)
    assert result.diagnostics["iterations"].item() == count > 1


def test_hybrid_localized_covariance_and_scaled_gamma():
    _, ensemble, values = problem()
    covariance = 0.7 * 2 * np.eye(12) + 0.3 * reference.ring_taper(12, 2) * np.cov(ensemble.T)
    mean, _ = reference.nudge(ensemble.mean(0), cubic, cubic_jacobian, covariance / 5, np.eye(6), values, 0, 3)
    options = {"schedule": "constant", "gamma_scale": 5, "jacobian": "jacrev", "max_iterations": 3, "beta": 1e-9}
    filter = td.IETKFRN(covariance=2.0, ensemble_weight=0.3, localization=2, **options)
    np.testing.assert_allclose(analyse(filter, ensemble, values, cubic).mean[0, 0], mean, atol=1e-9)


def test_descent_only_refuses_steps_that_raise_the_residual():
    rng, ensemble, values = problem()
    ensemble = 0.03 + 0.01 * rng.normal(size=ensemble.shape)  # on the flat part, where steps overshoot

    def spsa(x, iteration):
        return reference.spsa_jacobian(cubic, x, 30 * np.eye(12), spsa_signs(iteration, 12))

    def nudge(cap, descent_only):
        given = ensemble.mean(0), cubic, spsa, 900 * np.eye(12), np.eye(6), values, 1e-9
        return reference.nudge(*given, cap, RATIOS["exponential"], descent_only)[0]

    # The plain iteration is followed for one step only: after that its matrices are singular to rounding.
    start, plain, careful = ensemble.mean(0), nudge(1, False), nudge(10, True)
    filter = td.IETKFRN(covariance=900.0, descent_only=True, max_iterations=10, beta=1e-9)
    np.testing.assert_allclose(analyse(filter, ensemble, values, cubic).mean[0, 0], careful, atol=1e-8)
    assert np.linalg.norm(values - cubic(plain)) > 10 * np.linalg.norm(values - cubic(start))


def test_each_experiment_stops_by_itself():
    _, ensemble, values = problem()
    settings = [(1e3, 50), (2.0, 50), (1e-9, 7)]
    betas, caps = zip(*settings, strict=True)
    batch = analyse(td.IETKFRN(jacobian="jacrev", beta=betas, max_iterations=caps), ensemble, values, cubic)
    counts = batch.diagnostics["iterations"][:, 0].tolist()
    assert counts[0] == 0 and 0 < counts[1] < 7 and counts[2] == 7
    for row, (beta, cap) in enumerate(settings):
        alone = analyse(td.IETKFRN(jacobian="jacrev", beta=beta, max_iterations=cap), ensemble, values, cubic)
        torch.testing.assert_close(batch.ensemble[row], alone.ensemble[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"ensemble_weight": 0.5}, {"ensemble_weight": 0.5, "localization": 2}])
def test_matrix_free_steps_equal_dense_ones(options, monkeypatch):
    _, ensemble, values = problem()
    filter = td.IETKFRN(jacobian="jacrev", schedule="constant", max_iterations=3, beta=1e-6, **options)
    dense = analyse(filter, ensemble, values, cubic)
    for module in ("solvers.steps", "filters.nudging.background"):
        monkeypatch.setattr(f"torchdarn.{module}.DENSE_LIMIT", 4)
    monkeypatch.setattr("torchdarn.solvers.jacobians.whitened_jacobian", None)
    torch.testing.assert_close(analyse(filter, ensemble, values, cubic).mean, dense.mean, rtol=0, atol=1e-8)


def test_matrix_free_steps_take_a_full_noise_in_unlike_units(monkeypatch):
    members = np.random.default_rng(0).normal(size=(8, 6))
    units = torch.tensor([1.0, 1e3, 1e-2], dtype=torch.float64)
    noise = (0.5 + 0.5 * torch.eye(3)) * units.outer(units)
    filter = td.IETKFRN(jacobian="jacrev", schedule="constant", max_iterations=3, beta=1e-6)
    dense = analyse(filter, members, 2 * units, lambda x: units * cubic(x), noise)
    monkeypatch.setattr("torchdarn.solvers.steps.DENSE_LIMIT", 4)
    free = analyse(filter, members, 2 * units, lambda x: units * cubic(x), noise)
    torch.testing.assert_close(free.mean, dense.mean, rtol=0, atol=1e-8)


def linear_problem(seed, offset):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 9)
    sensors = rng.integers(1, size + 1)
    matrix = np.linalg.qr(rng.normal(size=(size, size)))[0][:sensors] * rng.uniform(0.7, 1.5, (sensors, 1))
    ensemble = rng.normal(size=(5, size))
    return (
        rng,
        ensemble,
        matrix,
        random_covariance(rng, sensors),
        matrix @ ensemble.mean(0) + offset * rng.normal(size=sensors),
    )


@given(seeds, st.floats(0.05, 0.9), st.floats(1, 3), st.floats(1, 50), st.sampled_from([0.5, 1.0, 1.05]))
def test_linear_rn_lands_in_its_band(seed, lower, upper, offset, delta):
    rng, ensemble, matrix, noise, values = linear_problem(seed, offset)
    covariance, scale = random_covariance(rng, matrix.shape[1]), np.sqrt(len(values))
    filter = td.LinearRN(covariance=covariance, ensemble_weight=0, beta=upper, beta_lower=lower, delta=delta)
    result = analyse(filter, ensemble, values, linear_operator(matrix), noise)
    whitener = reference.matrix_power(noise, -0.5)
    before, after = (
        np.linalg.norm(whitener @ (values - matrix @ x)) for x in (ensemble.mean(0), result.mean[0, 0].numpy())
    )
    if before <= lower * scale:
        assert after == pytest.approx(before)
    elif delta == 1 or result.diagnostics["gamma_from_interval"].item():
        assert lower * scale * (1 - 1e-9) <= after <= upper * scale * (1 + 1e-9)
    if delta == 1 and before > upper * scale:
        eigenvalues = np.linalg.eigvalsh(whitener @ matrix @ covariance @ matrix.T @ whitener)
        condition = eigenvalues[-1] / eigenvalues[0]
        holds = lower <= upper / (condition + (1 - condition) * upper * scale / before)
        assert result.diagnostics["gamma_from_interval"].item() == holds


def test_linear_rn_is_the_kalman_update_when_that_is_in_the_band():
    _, ensemble, matrix, noise, values = linear_problem(3, 1.0)
    result = analyse(
        td.LinearRN(ensemble_weight=1, beta=50, beta_lower=0), ensemble, values, linear_operator(matrix), noise
    )
    exact = reference.kalman_update(ensemble.mean(0), np.cov(ensemble.T), matrix, noise, values)[0]
    np.testing.assert_allclose(result.mean[0, 0], exact, atol=1e-10)


@given(seeds, st.floats(0.1, 3), st.floats(0.1, 100), st.sampled_from([td.ETKF, td.NoFilter, td.EnKF, td.IEnKS]))
def test_inversion_rn_meets_its_bound(seed, beta, offset, inner):
    _, ensemble, matrix, noise, values = linear_problem(seed, offset)
    wrapped, plain = (
        analyse(filter, ensemble, values, linear_operator(matrix), noise)
        for filter in (td.InversionRN(inner=inner(), beta=beta), inner())
    )
    bound = beta * np.sqrt(len(values))
    kept = min(1, bound / plain.diagnostics["residual_analysis"].item())
    expected = kept * plain.mean[0, 0].numpy() + (1 - kept) * np.linalg.pinv(matrix) @ values
    np.testing.assert_allclose(wrapped.mean[0, 0], expected, atol=1e-7)
    assert wrapped.diagnostics["residual_analysis"].item() <= bound


@given(seeds)
def test_lm_enrml_fits_a_linear_gaussian_problem(seed):
    rng = np.random.default_rng(seed)
    ensemble, matrix = 3 * rng.normal(size=(400, 4)), np.linalg.qr(rng.normal(size=(4, 4)))[0][:3]
    values, noise = matrix @ (3 * rng.normal(size=4)), 0.05 * np.eye(3)
    mean, covariance, _ = reference.kalman_update(ensemble.mean(0), np.cov(ensemble.T), matrix, noise, values)
    single = analyse(td.LMEnRML(damping=0, max_iterations=1), ensemble, values, linear_operator(matrix), noise)
    np.testing.assert_allclose(single.mean[0, 0], mean, atol=1e-9)
    np.testing.assert_allclose(single.spread[0, 0], np.sqrt(np.diag(covariance)), rtol=0.15)
    iterated = analyse(td.LMEnRML(), ensemble, values, linear_operator(matrix), noise)
    assert iterated.diagnostics["residual_analysis"].item() < np.sqrt(3)


@pytest.mark.parametrize("filter", [td.LinearRN(), td.InversionRN()])
@pytest.mark.parametrize("operator", [cubic, lambda x: every_second(x).abs(), lambda x: every_second(x).relu()])
def test_linear_methods_refuse_a_nonlinear_operator(filter, operator):
    _, ensemble, values = problem()
    with pytest.raises(td.InputError, match="ietkf_rn or guarded_map"):
        analyse(filter, ensemble + 10, values, operator)


@pytest.mark.slow
def test_the_default_experiment_over_32_repeats(run):
    summary = run("repeats=32 +grid.filter=[ietkf_rn,ietkf_rn_const,none,etkf]")
    adaptive, constant, free, etkf = scores(summary).reshape(4, 32)
    assert 2.8 < adaptive.mean() < 3.5 and 2.8 < constant.mean() < 3.5  # NaN, and so false, if one diverged
    assert free.mean() == pytest.approx(3.7, abs=0.1)
    assert (np.isnan(etkf) | (etkf > free)).all()
    assert scores(summary, "rmse_no_assimilation").mean() == pytest.approx(free.mean(), abs=0.02)
