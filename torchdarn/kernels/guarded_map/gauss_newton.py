"""A Gauss-Newton step, in two halves. The operator is called between them, so it may be anyone's."""

import math

import numpy as np
import torch
from numba import prange
from torch import Tensor

from torchdarn.filters.guarded_map.gauss_newton import CONVERGED, LENGTHS, Minimum
from torchdarn.kernels.jit.bridge import Arrays, to_array, to_tensor
from torchdarn.kernels.jit.simd import padded
from torchdarn.kernels.jit.threads import Threaded
from torchdarn.kernels.linalg.factors import innovation_of, linearise, pull_back, solve_vector
from torchdarn.kernels.linalg.matrices import add_scaled
from torchdarn.kernels.linalg.scalars import if_finite, maximum
from torchdarn.observations.pattern import Pattern

_LENGTHS = np.array(LENGTHS)


@Threaded
def fill_trials(
    covariance: np.ndarray,
    places: np.ndarray,
    slopes: np.ndarray,
    shift: np.ndarray,
    control: np.ndarray,
    misfit: np.ndarray,
    active: np.ndarray,
    shifts: np.ndarray,
    controls: np.ndarray,
    predicted: np.ndarray,
) -> None:
    sensors, size = misfit.shape[1], shift.shape[1]
    new_control = np.empty(size)
    for domain in prange(len(shift)):
        own = places[domain % len(places)]
        cross, upper, diagonals = linearise(covariance[domain], slopes[domain], own)
        target, new_shift = innovation_of(slopes[domain], own, misfit[domain], shift[domain]), np.zeros(padded(size))
        weights = np.empty(len(target))
        for sensor in range(len(target)):
            weights[sensor] = target[sensor]
        solve_vector(upper, diagonals[1], weights)
        pull_back(slopes[domain], own, weights, new_control)
        reached = summed = 0.0
        for sensor in range(sensors):
            reached, summed = reached + weights[sensor] * target[sensor], summed + weights[sensor]
            add_scaled(new_shift, 0, weights[sensor], cross, sensor * len(new_shift), len(new_shift))
        predicted[domain, 0], predicted[domain, 1] = reached, 0.0
        usable = active[domain] and abs(summed) < math.inf
        for variable in range(size):
            new_shift[variable] = new_shift[variable] - shift[domain, variable] if usable else 0.0
            new_control[variable] = new_control[variable] - control[domain, variable] if usable else 0.0
        for trial in range(len(_LENGTHS)):
            for variable in range(size):
                shifts[domain, trial, variable] = shift[domain, variable] + _LENGTHS[trial] * new_shift[variable]
                controls[domain, trial, variable] = control[domain, variable] + _LENGTHS[trial] * new_control[variable]


def make_trials(covariance: Tensor, pattern: Pattern, slopes: Tensor, state: Minimum) -> tuple[Tensor, Tensor, Tensor]:
    """Mirrors `gauss_newton.make_trials`, where no QR factorisation is needed."""
    given = list(map(to_array, (covariance, pattern.places, slopes, *state[:3], state.active)))
    count, size = given[3].shape
    shape = count, len(_LENGTHS), size
    shifts, controls, predicted = np.empty(shape), np.empty(shape), np.empty((count, 2))
    fill_trials(count, *given, shifts, controls, predicted)
    return to_tensor(shifts, slopes), to_tensor(controls, slopes), to_tensor(predicted, slopes)


@Threaded
def fill_best(trials: Arrays, numbers: Arrays, was_active: np.ndarray, out: Arrays) -> None:
    shifts, controls, misfits, predicted = trials
    expected, last_cost, last_counts, caps = numbers
    shift, control, misfit, cost, counts, active = out
    costs = np.empty(len(_LENGTHS))
    for domain in prange(len(shifts)):
        chosen = 0
        for trial in range(len(costs)):
            fit = prior = 0.0
            for sensor in range(misfits.shape[2]):
                fit += misfits[domain, trial, sensor] ** 2
            for variable in range(shifts.shape[2]):
                prior += shifts[domain, trial, variable] * controls[domain, trial, variable]
            costs[trial] = fit + prior
            chosen = trial if if_finite(costs[trial], math.inf) < if_finite(costs[chosen], math.inf) else chosen
        lowest = cost[domain] = if_finite(costs[chosen], math.inf) if was_active[domain] else last_cost[domain]
        tolerance = CONVERGED * maximum(lowest, expected[domain])
        counts[domain] = last_counts[domain] + was_active[domain]
        goes_on = last_cost[domain] - lowest > tolerance and not abs(costs[1] - predicted[domain, 0]) < tolerance
        active[domain] = was_active[domain] and goes_on and counts[domain] < caps[domain]
        for variable in range(shifts.shape[2]):
            shift[domain, variable] = shifts[domain, chosen, variable]
            control[domain, variable] = controls[domain, chosen, variable]
        for sensor in range(misfits.shape[2]):
            misfit[domain, sensor] = misfits[domain, chosen, sensor]


def choose_best_trial(
    shifts: Tensor, controls: Tensor, predicted: Tensor, misfits: Tensor, count: Tensor, state: Minimum
) -> Minimum:
    """Mirrors `gauss_newton.choose_best_trial`."""
    trials = to_array(shifts), to_array(controls), to_array(misfits), to_array(predicted)
    numbers = to_array(count), to_array(state.cost), to_array(state.counts), to_array(state.caps)
    domains, _, size = trials[0].shape
    out = [np.empty(shape) for shape in ((domains, size), (domains, size), trials[2].shape[::2], domains, domains)]
    active = np.empty(domains, np.bool_)
    fill_best(domains, trials, numbers, to_array(state.active), (*out, active))
    shift, control, misfit, cost, counts = (to_tensor(own, shifts) for own in out)
    return Minimum(shift, control, misfit, cost, counts, state.caps, torch.from_numpy(active))
