"""A switch for each mechanism, to measure what it is worth. They are for developers: see `filter.without`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mechanisms:
    """Each comment says what happens without it. `exact_noise=False` and `localization=None` switch off two more."""

    linear_gaussian_mode: bool = True  # inflation, taper, bounds and rotation act on a linear problem too
    shrinkage: bool = True  # few members' correlations are not moved towards those of Q
    cusum_test: bool = True  # a lasting misfit inflates no prior
    moment_matching: bool = True  # Gauss-Newton starts at the background, on the real observations
    chi_square_test: bool = True  # no update is made again with an inflated prior
    attribution: bool = True  # that inflation acts on all variables of a domain alike
    outer_loop: bool = True  # the model is never run again
    backing_off: bool = True  # the outer loop runs on a noisy model too, and its result is kept even if it is wider
    adaptive_inflation: bool = True  # the analysis is not inflated, unless a factor is given
    gain_learning: bool = True  # the gain of that inflation keeps its first value
    half_width_learning: bool = True  # the half-width keeps its first value
    noise_scale: bool = True  # a wrong R is taken for an error of the forecast
    geometry_check: bool = True  # the ring that stands in for a geometry is believed
    smooth_start: bool = True  # the first half-width takes no account of the field's correlation length
    automatic_bounds: bool = True  # only the user's hard bounds hold
    random_rotation: bool = True  # the anomalies are rotated only with `rotate=True`
