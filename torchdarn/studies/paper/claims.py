"""The paper's claims, each set against what the runs gave. Only the paper's own values are written here."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchdarn.reporting.tables import Estimate, estimate, interval, number
from torchdarn.studies.paper.studies import Entries, Study

_STABILITY_SEEDS = 32
_TOLERANCE = 0.05  # a value agrees if the paper's is within this share of it, or within its interval
Studies = Callable[[str], Study]


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    verdict: str


def _verdict(holds: bool) -> str:
    return "agrees" if holds else "differs"


def _count_diverged(entries: Entries) -> int:
    return sum(entry["status"] == "diverged" for entry in entries)


def _rmse(entries: Entries) -> Estimate:
    return estimate(entries, "rmse")


def _mean(entries: Entries) -> float:
    return _rmse(entries).mean or math.inf


def _value_claim(claim: str, paper: float, entries: Entries) -> Claim:
    ours, diverged = _rmse(entries), _count_diverged(entries)
    text = f"{ours}" + f" ({diverged} of {len(entries)} diverged)" * bool(diverged)
    if ours.mean is None or diverged:
        return Claim(claim, f"{paper:.2f}", text, "differs")
    close = abs(ours.mean - paper) <= max(_TOLERANCE * paper, ours.margin or 0)
    return Claim(
        claim, f"{paper:.2f}", text, "agrees" if close else f"differs: {'lower' if ours.mean < paper else 'higher'}"
    )


def _format_share(count: int, total: int) -> str:
    """With Wilson's 95 % interval."""
    centre, half = count + 1.92, 1.96 * math.sqrt(count * (total - count) / total + 0.9604)
    return (
        f"{count} of {total} ({max(centre - half, 0) / (total + 3.84):.0%} to {(centre + half) / (total + 3.84):.0%})"
    )


def _stability_claim(claim: str, paper: str, entries: Entries, holds: Callable[[int], bool], note: str = "") -> Claim:
    seeds, diverged = len({entry["repeat"] for entry in entries}), _count_diverged(entries)
    verdict = _verdict(holds(diverged)) if seeds >= _STABILITY_SEEDS else "too few seeds"
    return Claim(claim, paper, f"{_format_share(diverged, len(entries))} diverged{note}", verdict)


def _no_divergence_claim(claim: str, entries: Entries, note: str = "") -> Claim:
    return _stability_claim(claim, "stable", entries, lambda diverged: diverged == 0, note)


def _difference(first: Entries, second: Entries) -> Estimate:
    """Of the RMSEs, over pairs of experiments that met the same truth."""
    pairs = zip(first, second, strict=True)
    return interval([one["rmse"] - two["rmse"] for one, two in pairs if None not in (one["rmse"], two["rmse"])])


def _lower_rmse_claim(claim: str, first: Entries, second: Entries) -> Claim:
    gap = _difference(first, second)
    clear = gap.mean is not None and abs(gap.mean) > (gap.margin or math.inf)
    return Claim(claim, "lower", f"difference {gap}", _verdict((gap.mean or 0) < 0) if clear else "unclear")


def _lowest_rmse_claim(claim: str, paper: int, by_value: dict[int, Entries]) -> Claim:
    best, second = sorted(by_value, key=lambda value: _mean(by_value[value]))[:2]
    gap = _difference(by_value[best], by_value[second])
    clear = gap.mean is not None and abs(gap.mean) > (gap.margin or math.inf)
    verdict = _verdict(best == paper) if clear or paper not in (best, second) else "unclear"
    return Claim(claim, str(paper), f"{best}; difference to {second}: {gap}", verdict)


def _comparison(study: Studies) -> Iterator[Claim]:
    etkf = study("etkf").entries()
    worse = sum(bool(entry["worse_than_climatology"]) for entry in etkf)
    best = min((entry["rmse"] for entry in etkf if entry["rmse"]), default=math.inf)
    note = f", and {worse} more are worse than climatology; the best run has {number(best)}"
    claim = "The ETKF fails on cubic observations, at every inflation and half-width"
    all_fail = all(row.diverged + row.worse > len(row.entries) / 2 for row in study("etkf").rows)
    yield _stability_claim(claim, "large RMSE", etkf, lambda _: all_fail, note)
    with study("lm_enrml").series() as series:
        shares = (series.accepted_steps > 0).sum("step") / series.accepted_steps.count("step")
        updated = interval(shares.values.tolist())
    yield Claim("Share of cycles in which LM-EnRML updates", "0", str(updated), _verdict(updated.mean == 0))
    yield _value_claim("RMSE of LM-EnRML", 3.77, study("lm_enrml").entries())
    constant, adaptive = study("cubic_const").entries(), study("cubic").entries()
    yield _value_claim("RMSE with constant γ, cubic", 3.38, constant)
    gap = _difference(adaptive, constant)
    close = gap.mean is not None and abs(gap.mean) < _TOLERANCE * _mean(constant)
    yield Claim("Adaptive and constant γ score alike on cubic", "close", f"difference {gap}", _verdict(close))
    yield _no_divergence_claim("Both are stable on cubic", adaptive + constant)
    with study("cubic").series() as series:
        lowered = (series.residual_analysis <= series.residual_background).sum("step") / series.observations.count(
            "step"
        )
        share = interval(lowered.values.tolist())
    yield Claim("Share of cycles that lower the residual norm", "most", str(share), _verdict((share.mean or 0) > 0.5))
    exponential = study("exponential_const").entries()
    steps = [entry["diverged_at"] for entry in exponential if entry["diverged_at"]]
    note = f", at median step {statistics.median(steps):.0f}" if steps else ""
    yield _stability_claim(
        "Constant γ diverges on exponential",
        "yes, after 30 steps",
        exponential,
        lambda n: n > len(exponential) / 2,
        note,
    )
    yield _no_divergence_claim("Adaptive γ is stable on exponential", study("exponential").entries())
    descent = study("exponential_descent").entries()
    yield _no_divergence_claim("The same with `descent_only` (our addition)", descent, f"; RMSE {_rmse(descent)}")


def _grids(study: Studies) -> Iterator[Claim]:
    grid, variances = study("grid"), study("variances")
    intervals = sorted({row.labels["observation.every"] for row in grid.rows})
    for name, observation, stride in (
        ("full linear", "linear", 1),
        ("full cubic", "cubic", 1),
        ("half linear", "linear", 2),
    ):
        curve = [grid.entries(observation=observation, stride=stride, every=every) for every in intervals]
        rises = [_difference(later, earlier) for earlier, later in itertools.pairwise(curve)]
        falls = sum((rise.mean or 0) + (rise.margin or 0) < 0 for rise in rises)
        ours = f"{_rmse(curve[0])} to {_rmse(curve[-1])}; {falls} of {len(rises)} steps clearly fall"
        yield Claim(f"RMSE rises with the interval, {name}", "monotone", ours, _verdict(falls == 0))
    half_cubic = {every: grid.entries(observation="cubic", stride=2, every=every) for every in intervals}
    yield _lowest_rmse_claim("Interval with the lowest RMSE, half cubic", 2, half_cubic)
    large, small = (grid.entries(ensemble_size=size, every=lambda every: every >= 20) for size in (20, 5))
    yield _lower_rmse_claim("At intervals of 20 or more, N = 20 beats N = 5", large, small)
    yield _lower_rmse_claim(
        "Linear observations beat cubic", grid.entries(observation="linear"), grid.entries(observation="cubic")
    )
    yield _lower_rmse_claim("Full observation beats half", grid.entries(stride=1), grid.entries(stride=2))
    for every, (better, worse) in ((4, (0.01, 10)), (60, (10, 0.01))):
        pair = (variances.entries(every=every, variance=variance) for variance in (better, worse))
        yield _lower_rmse_claim(f"At interval {every}, variance {better} beats {worse}", *pair)
    whole = grid.entries() + variances.entries()
    note = f" at the corners; {_count_diverged(whole)} of {len(whole)} on the whole grids"
    yield _no_divergence_claim(
        "Stable at every size, interval and variance", study("stability").entries(case="grid"), note
    )
    for every, paper in ((1, 0.50), (2, 0.68), (4, 1.15)):
        yield _value_claim(
            f"RMSE with localized P, linear, interval {every}", paper, study("localized").entries(every=every)
        )


def _sensitivities(study: Studies) -> Iterator[Claim]:
    yield _no_divergence_claim("Stable over the long window", study("long").entries())
    yield _value_claim("RMSE over the long window", 3.30, study("long").entries())
    caps = study("iterations").rows
    falls = _mean(caps[-1].entries) < _mean(caps[len(caps) // 2].entries) < _mean(caps[0].entries)
    curve = ", ".join(str(row.score("rmse")) + f" ({row.diverged} diverged)" * bool(row.diverged) for row in caps)
    yield Claim("RMSE falls as the cap goes from 1 to 100,000", "falls", curve, _verdict(falls))
    wrong, forcings = study("misspecified"), (4, 6, 8, 10, 12)
    by_forcing = {forcing: wrong.entries(case="half", forcing=forcing) for forcing in forcings}
    means = [_mean(wrong.entries(case="half", assumed_variance=value)) for value in (0.25, 0.5, 1, 2, 5, 10)]
    over_noise, over_forcing = (max(values) - min(values) for values in (means, [*map(_mean, by_forcing.values())]))
    ours = f"range {number(over_noise, 2)} over R, {number(over_forcing, 2)} over F"
    yield Claim("RMSE hardly depends on the assumed R", "insensitive", ours, _verdict(over_noise < over_forcing / 5))
    yield _lowest_rmse_claim("Forcing with the lowest RMSE, half observed", 6, by_forcing)
    yield _lowest_rmse_claim(
        "The same, fully observed", 8, {value: wrong.entries(case="full", forcing=value) for value in forcings}
    )
    note = f" at the corners; {_count_diverged(wrong.entries())} of {len(wrong.entries())} on the whole grid"
    yield _no_divergence_claim("Stable with a wrong F and R", study("stability").entries(case="misspecified"), note)


def claims(study: Studies) -> list[Claim]:
    return [*_comparison(study), *_grids(study), *_sensitivities(study)]


def as_markdown(study: Studies) -> str:
    lines = ["| Claim | Paper | Ours | Verdict |", "|---|---|---|---|"]
    lines += [f"| {' | '.join(claim)} |" for claim in claims(study)]
    lines += ["", "| Other reading | RMSE of those that did not diverge | Diverged |", "|---|---|---|"]
    lines += [
        f"| {row.labels['case']} | {row.score('rmse')} | {row.diverged} of {len(row.entries)} |"
        for row in study("causes").rows
    ]
    return "\n".join(lines) + "\n"
