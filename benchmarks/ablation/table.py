"""The errors without each mechanism, over those with all."""

import numpy as np

DEFAULTS = "defaults"
Errors = dict[str, dict[str, list[float | None]]]  # by mechanism and case; None for a repeat that diverged


def ratio(without: list[float | None], defaults: list[float | None]) -> float:
    """Of the mean errors, over the repeats that neither lost; infinite if there are none."""
    pairs = np.array([without, defaults], dtype=float)
    off, on = pairs[:, np.isfinite(pairs).all(0)].sum(1)
    return float(off / on) if on else np.inf


def _extreme(ratios: dict[str, float], name: str) -> str:
    return f"{ratios[name]:.2f}, {name}" if abs(ratios[name] - 1) >= 0.02 else ""


def as_markdown(errors: Errors, groups: dict[str, list[str]]) -> str:
    """A group's figure is the geometric mean over its cases."""
    lines = [["Without", *groups, "Worst case", "Best case", "Diverged"], ["---"] * (len(groups) + 4)]
    for mechanism, own in errors.items():
        ratios = {name: ratio(own[name], errors[DEFAULTS][name]) for name in own}
        means = [f"{np.exp(np.mean(np.log([ratios[name] for name in names]))):.2f}" for names in groups.values()]
        ordered, diverged = sorted(ratios, key=ratios.get), sum(values.count(None) for values in own.values())
        worst = _extreme(ratios, ordered[-1]) if ratios[ordered[-1]] > 1 else ""
        best = _extreme(ratios, ordered[0]) if ratios[ordered[0]] < 1 else ""
        lines.append(["nothing" if mechanism == DEFAULTS else f"`{mechanism}`", *means, worst, best, str(diverged)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
