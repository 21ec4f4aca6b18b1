"""The printed equations in plain NumPy, independent of the product."""

import numpy as np


def kalman_update(mean, covariance, operator, noise, values):
    total = operator @ covariance @ operator.T + noise
    gain, innovation = covariance @ operator.T @ np.linalg.inv(total), values - operator @ mean
    log_likelihood = -(innovation @ np.linalg.solve(total, innovation) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return mean + gain @ innovation, covariance - gain @ operator @ covariance, log_likelihood


def matrix_power(matrix, power):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def etkf(ensemble, operator, noise, values):
    """The analysis mean and anomalies."""
    count, predicted = len(ensemble), operator(ensemble)
    anomalies, observed = ensemble - ensemble.mean(0), predicted - predicted.mean(0)
    precision = (count - 1) * np.eye(count) + observed @ np.linalg.solve(noise, observed.T)
    weights = np.linalg.solve(precision, observed @ np.linalg.solve(noise, values - predicted.mean(0)))
    return ensemble.mean(0) + weights @ anomalies, np.sqrt(count - 1) * matrix_power(precision, -0.5) @ anomalies


def spsa_jacobian(operator, state, root, signs, alpha=1e-3):
    delta = root @ signs
    return np.outer((operator(state + alpha * delta) - operator(state - alpha * delta)) / (2 * alpha), 1 / delta)


def nudge(state, operator, jacobian, covariance, noise, values, bound, cap, ratio=None, descent_only=False):
    """Luo and Hoteit's iteration. `jacobian(x, i)` is that of iteration i; `ratio(i)` is γⁱ/γⁱ⁻¹, or None for γ = 1."""

    def norm(x):
        residual = values - operator(x)
        return np.sqrt(residual @ np.linalg.solve(noise, residual))

    gamma, count = 1.0, 0
    while count < cap and norm(state) >= bound:
        slope = jacobian(state, count)
        projected = slope @ covariance @ slope.T
        if ratio is not None:
            gamma = np.trace(projected) / np.trace(noise) if count == 0 else gamma * ratio(count)
        trial = state + covariance @ slope.T @ np.linalg.solve(projected + gamma * noise, values - operator(state))
        state, count = state if descent_only and norm(trial) > norm(state) else trial, count + 1
    return state, count


def gaspari_cohn(ratio):
    z = np.maximum(ratio, 1e-300)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def ring_taper(size, half_width):
    gaps = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return gaspari_cohn(np.minimum(gaps, size - gaps) / half_width)
