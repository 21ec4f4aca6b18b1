"""Which noise is wrong, and which way, from each sensor's standardised innovations z.

Their size tells whether Q and R together are too large or too small. Their lag-one correlation tells the two apart:
a filter that trusts its model too much lags behind the readings, and one that trusts the readings too much chases their
noise. A finding must be beyond chance, and also large enough to matter.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from torchdarn.reporting.consistency import CAUSE, TOLERATED, TUNES_ITSELF
from torchdarn.reporting.predictions import REACH_90, Predictions, lag_one_correlation, mean_of_known, shortest_way

_CHANCE = 1e-3  # of a false finding of each kind, shared among the sensors
_MOST_TIMES, _LEAST_TIMES = 2000, 8
_INDEPENDENT_SENSORS = 4  # neighbouring innovations are correlated, so no more than these count in a cycle
_LEAST_BIAS = 0.5  # standard deviations of the innovations
_LEAST_CORRELATION = 0.25
# The variance of the sensors' sum must be twice its prediction, or for a few as much as this correlation adds.
_LEAST_COMMON, _LEAST_SHARED = 2.0, 0.3
_MISSED = (0.044, 0.1, 0.18)  # by the 90 % intervals, if the variance is off by the tolerated factor or not at all
_WILD = 3.0  # the mean z², where the intervals cover as they should
_EXPLAINED = 0.75  # the part of a correlation that a wrong gain must be able to explain
_MINOR = 0.2  # a share of the predicted variance
_FIT = "td.fit(..., unknown={}), or fit.unknown=[{}] on the command line"
_WILD_VALUES = f"have a few wild values. {CAUSE} gross errors. Try gross_error, or a likelihood with heavy tails"
_BIASED = "the sensor is biased, or the model lacks a trend or a forcing"
_BETTER_MODEL = "adding a trend, a cycle or a parameter to the model"


class Circumstances(NamedTuple):
    inflated: np.ndarray  # [batch]: whether the filter had to inflate its prior in most cycles
    tunes_itself: bool
    is_fitted: bool
    has_correlated_noise: bool  # as its Q
    is_undersampled: bool  # no more members than variables, and its localization is off


@dataclass
class _Symptoms:
    """Each is [batch, 1 + sensor]: of all sensors together, and then of each."""

    count: np.ndarray
    square: np.ndarray  # the mean z²
    missed: np.ndarray
    mean: np.ndarray
    correlation: np.ndarray
    noise_share: np.ndarray  # of R in the predicted variance
    persistence: np.ndarray  # the lag-one correlation of the readings themselves

    @classmethod
    def of(cls, sizes: np.ndarray, noise_shares: np.ndarray, readings: np.ndarray) -> "_Symptoms":
        known = ~np.isnan(sizes)
        counts = known.sum(1)
        each = [mean_of_known(sizes**2, 1), (np.abs(sizes) > REACH_90).sum(1) / counts, mean_of_known(sizes, 1)]
        each += [lag_one_correlation(sizes), mean_of_known(noise_shares, 1), lag_one_correlation(readings)]
        weights = counts / counts.sum(1, keepdims=True)
        pooled = np.minimum(known.sum(2), _INDEPENDENT_SENSORS).sum(1)
        return cls(
            np.column_stack([pooled, counts]), *(np.column_stack([np.nansum(weights * own, 1), own]) for own in each)
        )

    def findings(self) -> dict[str, np.ndarray]:
        """Masks, and for the size and the correlation a sign."""
        count, (few, usual, many) = self.count, _MISSED
        limit = NormalDist().inv_cdf(1 - _CHANCE / 2 / count.shape[1])
        correlation = np.nan_to_num(self.correlation).clip(-0.99, 0.99)
        # Wilson and Hilferty's root makes a χ² normal, and the arcsine a share.
        of_square = (np.cbrt(self.square) - 1 + 2 / (9 * count)) * np.sqrt(4.5 * count)
        of_missed = (np.arcsin(np.sqrt(self.missed.clip(0, 1))) - np.arcsin(usual**0.5)) * 2 * np.sqrt(count)
        large = (self.square > TOLERATED) & (of_square > limit)
        small = (self.square < 1 / TOLERATED) & (of_square < -limit) & (self.missed < few)
        deviation = np.sqrt(np.maximum(self.square - self.mean**2, 0))
        independent = np.maximum(count * np.minimum((1 - correlation) / (1 + correlation), 1), 2)
        offset = np.abs(self.mean) / deviation
        wild = large & (self.square > _WILD) & (self.missed < many) & (of_missed < limit) & (count > 50)
        found = {
            "size": (large & (self.missed > many)) * 1 - small,
            "lag": np.sign(correlation)
            * (np.abs(correlation) > np.maximum(_LEAST_CORRELATION, limit / np.sqrt(count))),
            "bias": (offset > _LEAST_BIAS) & (offset > limit / np.sqrt(independent) * (1 + limit**2 / 2 / independent)),
            "wild": wild,
        }
        return {name: own * (count >= _LEAST_TIMES) for name, own in found.items()}


def _directions(size: int, correlation: float, noise_share: float) -> tuple[int, int]:
    """Whether Q and R should rise, stay or fall.

    An update leaves R's share of an error in place. So a gain that is too small explains no correlation over that
    share, and one that is too large none under minus the rest.
    """
    if 0 < correlation * _EXPLAINED < noise_share:
        return int(size >= 0), -int(size <= 0)
    if 0 < -correlation * _EXPLAINED < 1 - noise_share:
        return -int(size <= 0), int(size >= 0)
    return size * (noise_share < 1 - _MINOR), size * (noise_share > _MINOR)


def _fit_call(*others: str) -> str:
    names = ("model_noise", "noise", *others)
    return _FIT.format(str(names).replace("'", '"'), ",".join(names))


def _signs(seen: _Symptoms, found: dict[str, int], at: tuple[int, int], only_by_inflation: bool) -> str:
    signs = []
    if found["bias"]:
        signs.append(f"have a bias, with the readings {'above' if seen.mean[at] > 0 else 'below'} their forecasts")
    if found["size"]:
        words, covered = "large" if found["size"] > 0 else "small", 100 - 100 * seen.missed[at]
        signs.append(f"are too {words} for their spread, whose 90 % intervals cover {covered:.0f} %")
    signs += ["fit only because the filter inflated its prior in most cycles"] * only_by_inflation
    signs += [f"have a lag-one correlation of {seen.correlation[at]:.2f}"] * bool(found["lag"])
    return ", and ".join(signs)


def _diagnosis(
    seen: _Symptoms, found: dict[str, int], at: tuple[int, int], run: Circumstances, is_local: bool
) -> str | None:
    """What follows "the innovations of a sensor". It `is_local` if most sensors are sound."""
    inflated = bool(run.inflated[at[0]] and seen.missed[at] > _MISSED[0])
    size, signs = found["size"], _signs(seen, found, at, inflated and not found["size"])
    if not signs:
        return _WILD_VALUES if found["wild"] else None
    # Once something is amiss, a weaker correlation may tell what. Where the readings alternate, its sign is reversed.
    correlation = np.nan_to_num(seen.correlation[at]) * (-1 if seen.persistence[at] < 0 else 1)
    if abs(correlation) < max(_LEAST_CORRELATION, 1.5 / seen.count[at] ** 0.5):
        correlation = _LEAST_CORRELATION * found["bias"]  # a lasting offset is a lag too
    ways = _directions(size or int(inflated), correlation, seen.noise_share[at])
    if inflated and not correlation and (all(ways) or not size):  # inflation has changed the shares of Q and R
        ways = 0, 0
    fit_call, causes = _fit_call(*["bias"] * found["bias"]), [_BIASED] * found["bias"]
    if is_local and size:
        causes.append(f"its own noise, or the model's near it, is {'larger' if size > 0 else 'smaller'} than elsewhere")
        remedy = f"a variance for each sensor or variable, fitted with {fit_call}"
    elif not (any(ways) or size or inflated or causes):
        causes, remedy = ["the model's error lasts from step to step, which no choice of noises mends"], _BETTER_MODEL
    elif run.is_fitted and size < 0 and not (causes or found["lag"]):
        causes, remedy = ["the record has become calmer than it was for the fit"], "a fit on its later times alone"
    elif run.is_fitted:
        causes.append("the noises are fitted, so the model is at fault, or the record has changed since the fit")
        remedy = _BETTER_MODEL + ', or a fit with "bias" among the unknowns' * found["bias"]
    elif any(ways) and not is_local:
        causes.append(
            "the model is probably wrong, or a noise understated" if inflated else "the stated noises are off"
        )
        named = zip(ways, ("model", "observation"), strict=True)
        changes = [f"a {'larger' if way > 0 else 'smaller'} {name} noise" for way, name in named if way]
        remedy = f"{' and '.join(changes)}, or fit both with {fit_call}"
    else:
        causes = causes or [
            "the model is probably wrong, or a noise understated" if inflated else "the stated noises are off"
        ]
        remedy = fit_call
    if run.is_undersampled and size >= 0 and correlation >= 0:  # the signs of a spread that has collapsed
        causes.insert(0, "the members are too few for a filter without localization")
        remedy = f"localization or more members first, and then {remedy}"
    return f"{signs}. {CAUSE} {'; or '.join(causes)}. Try {remedy}" + TUNES_ITSELF * (size > 0 and not run.tunes_itself)


def _common_error(
    found: Predictions, sizes: np.ndarray, sums: np.ndarray, variances: np.ndarray, square: float, run: Circumstances
) -> str | None:
    """Of one experiment. `sums` are those of its z at each time, and `variances` what the ensemble predicts of them."""
    count = int((~np.isnan(sums)).sum())
    ratio = np.nansum(sums**2) / np.nansum(variances) / max(square, 1e-300)
    least = min(_LEAST_COMMON, 1 + _LEAST_SHARED * (np.count_nonzero(~np.isnan(sizes).all(0)) - 1))
    if count < _LEAST_TIMES or not ratio > max(least, (1 + 1.5 / count**0.5) ** 3):
        return None
    some = np.argsort(-(~np.isnan(sizes)).sum(0), kind="stable")[:256]
    columns = np.nan_to_num(sizes[:, some] / np.sqrt(np.nansum(sizes[:, some] ** 2, 0)))
    pair = np.unravel_index(np.triu(columns.T @ columns, 1).argmax(), (len(some),) * 2)
    one, other = (found.name(int(some[place])) for place in pair)
    cause = "the model's error is correlated in space, and the model noise is not"
    remedy = f"model_noise=td.Correlated(variance, length) with a geometry, fitted with {_fit_call()}"
    if run.has_correlated_noise:
        cause = "the model's error is correlated over a longer distance than the model noise is"
        remedy = "another shape of td.Correlated" if run.is_fitted else f"a longer length, fitted with {_fit_call()}"
    sign = f"different sensors, most of all {one} and {other}, vary together more than the filter expects"
    return f"the innovations of {sign}. {CAUSE} {cause}. Try {remedy}"


def _of_sensors(
    found: Predictions, seen: _Symptoms, findings: dict[str, np.ndarray], row: int, run: Circumstances
) -> str | None:
    """Of all sensors together if most are amiss, and else of the worst."""
    marks, used = np.count_nonzero([own[row] for own in findings.values()], axis=0), seen.count[row, 1:] > 0
    misfits = np.nan_to_num(np.abs(np.log(seen.square[row, 1:])) + np.abs(seen.correlation[row, 1:]), posinf=100)
    worst, amiss = int(np.where(used, 1e3 * marks[1:] + misfits, -1).argmax()), np.count_nonzero(marks[1:])
    others = np.where(used & (marks[1:] == 0), 1, np.nan)
    square, correlation = (mean_of_known(others * own[row, 1:], 0) for own in (seen.square, seen.correlation))
    others_fit = 1 / TOLERATED < square < TOLERATED and not abs(correlation) > _LEAST_CORRELATION
    is_general = used.sum() > 1 and (marks[0] or run.inflated[row])
    as_a_whole = is_general and not (0 < 2 * amiss <= used.sum() and (others_fit or used.sum() == 2))
    is_local = bool(0 < 2 * amiss < used.sum() and not as_a_whole)
    at = row, 0 if as_a_whole else 1 + worst
    text = _diagnosis(seen, {name: int(own[at]) for name, own in findings.items()}, at, run, is_local)
    who = f"the sensors, above all {found.name(worst)}," if as_a_whole else found.name(worst)
    return text and f"the innovations of {who} {text}"


@np.errstate(all="ignore")
def advise(found: Predictions, series: dict[str, np.ndarray], run: Circumstances) -> list[str | None]:
    """For each experiment that needs it, from the later half of the run. The `series` are [batch, time]."""
    later = slice(max(len(found.steps) // 2, len(found.steps) - _MOST_TIMES), None)
    readings, variances = np.where(found.withheld, np.nan, found.readings[:, later]), found.forecast.variance[:, later]
    sizes = shortest_way(readings - found.forecast.mean[:, later], found.period) / np.sqrt(variances)
    seen = _Symptoms.of(sizes, found.noise[:, later] / variances + 0 * sizes, readings)
    findings, advice = seen.findings(), []
    for row in range(len(sizes)):
        texts = [_of_sensors(found, seen, findings, row, run)]
        if "common_innovation" in series and np.count_nonzero(seen.count[row, 1:]) > 1:
            sums, expected = (series[name][row, later] for name in ("common_innovation", "common_variance"))
            texts.append(_common_error(found, sizes[row], sums, expected, seen.square[row, 0], run))
        advice.append(". Also, ".join(filter(None, texts)) or None)
    return advice
