"""The chart of a table's rows."""

from __future__ import annotations

import math
import statistics
from typing import TYPE_CHECKING

from torchdarn.config.checks import is_number
from torchdarn.reporting.plots import figures, words
from torchdarn.reporting.tables import Row, number

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES, _MOST_PANELS, _MOST_DOTS = 10, 8, 80  # there are ten colours
_SCORE_NAMES = {"rmse": "time-mean RMSE", "chi_square": "innovation χ² for each observation"}
_INTERVAL = "95 % interval over the repeats"


def _split_rows(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    """The rows with the same values of these keys, under their name in words."""
    alike: dict[str, list[Row]] = {}
    for row in rows:
        alike.setdefault(repr([row.labels[key] for key in keys]), []).append(row)
    found: dict[str, list[Row]] = {}
    for own in alike.values():
        name = words.phrases({key: own[0].labels[key] for key in keys}) or ("default" if len(alike) > 1 else "")
        found[f"{name} ({len(found) + 1})" if name in found else name] = own
    return found


def _label_if_tuned(name: str, rows: list[Row]) -> str:
    return ", ".join(filter(None, [name, "tuned" * any(row.tried > 1 for row in rows)]))


def heading(rows: list[Row]) -> str:
    """What the rows share, and how they were tuned."""
    first = rows[0].settings
    lines = [words.heading({key: v for key, v in first.items() if all(row.settings.get(key) == v for row in rows)})]
    if any(row.tried > 1 for row in rows):
        keys = " and ".join(map(words.noun, rows[0].tuned))
        lines.append(f"tuned: the best {keys} of a grid, chosen on these same runs")
    return "\n".join(filter(None, lines))


def _ceiling(rows: list[Row], score: str) -> float:
    """The end of the scale: well above both a usual score and climatology's, so that only a wild one is cut off."""
    means = [mean for row in rows if (mean := row.score(score).mean)] or [1.0]
    climates = [mean for row in rows if (mean := row.score("rmse_climatology").mean)]
    return max(statistics.median_low(means) * (3 if climates else 100), 3 * max(climates, default=0))


def draw_lines(
    axes: Axes, lines: dict[str, list[Row]], key: str, score: str = "rmse", intervals: bool = True
) -> dict[str, Artist]:
    """Each line's score against the setting `key`, with its interval. Returns the samples for a key."""
    every = [row for rows in lines.values() for row in rows]
    ceiling, heights = _ceiling(every, score), []
    samples: dict[str, Artist] = {}
    marks: dict[str, Artist] = {}
    for count, (name, rows) in enumerate(lines.items()):
        rows, colour = sorted(rows, key=lambda row: row.labels[key]), f"C{count}"
        places, scores = [row.labels[key] for row in rows], [row.score(score) for row in rows]
        means = [math.nan if one.mean is None or one.mean > ceiling else one.mean for one in scores]
        (samples[name],) = axes.plot(places, means, "o-", color=colour, markersize=3)
        for row, place, mean, one in zip(rows, places, means, scores, strict=True):
            if not math.isnan(mean):
                margin = (one.margin or 0) * intervals
                heights += [max(mean - margin, mean / 2), min(mean + margin, 2 * mean)]
                if margin:
                    axes.vlines(place, mean - margin, mean + margin, color=colour, linewidth=1)
                    marks[_INTERVAL] = figures.mark(marker="|", markersize=10)
            elif one.mean is not None:
                figures.mark_top(axes, [place], "^", colour)
                marks[figures.OFF_SCALE] = figures.mark(marker="^")
            if row.diverged:
                # Those without a place on the scale go along the top, a row for each line.
                height, system = (0.95 - 0.045 * count, "axes fraction") if math.isnan(mean) else (heights[-1], "data")
                note = axes.annotate(
                    f"×{row.diverged}/{len(row.entries)}", (place, height), (0, 4), ("data", system), "offset points"
                )
                note.set(color=colour, ha="center", fontsize=8)
                axes.update_datalim([(place, 1)], updatey=False)
                marks["k/n: k of n repeats diverged, and are left out"] = figures.mark(marker="x", markersize=4)
    values = [row.labels[key] for row in every]
    axes.set(xlabel=figures.escape_text(words.noun(key)), ylabel=_SCORE_NAMES[score])
    if min(values) > 0 and max(values) >= 30 * min(values) and statistics.median(values) < max(values) / 5:
        axes.set_xscale("log")
    axes.autoscale_view()
    if heights and (low := min(heights)) < (high := max(heights)):
        if 0 < 30 * low < high:
            axes.set(yscale="log", ylim=(low / 1.3, high * 1.5))
        else:
            axes.set_ylim(low - 0.05 * (high - low), high + 0.1 * (high - low))
    axes.grid(alpha=0.3)
    return {name: sample for name, sample in samples.items() if name} | marks


def _line_chart(rows: list[Row], keys: list[str], key: str, score: str) -> Figure:
    lines = [
        (_label_if_tuned(name, own), own)
        for name, own in _split_rows(rows, [one for one in keys if one != key]).items()
    ]
    most = _MOST_PANELS * _MOST_LINES
    panels = [dict(lines[first : first + _MOST_LINES]) for first in range(0, min(len(lines), most), _MOST_LINES)]
    cut = f"\nthe first {most} of {len(lines)} lines" * (len(lines) > most)
    figure = figures.new_figure(
        7 + max(3, 0.07 * max(len(name) for name, _ in lines)), 4.5 * len(panels), heading(rows) + cut
    )
    for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
        figures.add_key(axes, draw_lines(axes, panel, key, score), loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _dot_style(row: Row) -> tuple[str, str, str]:
    """Its meaning, marker and colour."""
    if row.diverged:
        return "mean of those that did not diverge", "X", "C3"
    if row.worse:
        return "some are worse than climatology", "s", "C7"
    return "mean of the repeats", "o", "C0"


def _draw_dots(axes: Axes, dots: dict[str, list[Row]], score: str, low: float, high: float) -> dict[str, Artist]:
    """Dots, since a bar's length means nothing on a log scale. Returns the samples for a key."""
    samples: dict[str, Artist] = {}
    for place, (row, *_) in enumerate(dots.values()):
        own, (meaning, marker, colour) = row.score(score), _dot_style(row)
        notes = [f"{row.diverged}/{len(row.entries)} diverged"] * bool(row.diverged)
        if own.mean is not None:
            notes.insert(0, number(own.mean) if own.mean < 1e4 else f"{own.mean:.1e}")
            if own.mean > high:
                meaning, marker, colour = figures.OFF_SCALE, ">", "k"
            elif own.margin:
                axes.hlines(place, max(own.mean - own.margin, low), own.mean + own.margin, color="k", linewidth=1)
                samples[_INTERVAL] = figures.mark(linestyle="-", linewidth=1)
            axes.plot(min(max(own.mean, low), high), place, marker=marker, color=colour, markersize=5, clip_on=False)
            samples[meaning] = figures.mark(marker=marker, color=colour)
        note = axes.annotate(", ".join(notes), (1, place), (6, 0), ("axes fraction", "data"), "offset points")
        note.set(color="C3" if row.diverged else "k", va="center", fontsize=8)
    axes.set_yticks(
        range(len(dots)), [figures.escape_text(_label_if_tuned(name, own)) for name, own in dots.items()], fontsize=9
    )
    axes.set(xscale="log", xlim=(low, high), ylim=(len(dots) - 0.4, -0.6), xlabel=f"{_SCORE_NAMES[score]} (log scale)")
    figures.label_log_axis(axes.xaxis, high / low)
    axes.grid(alpha=0.3)
    return samples


def _dot_chart(rows: list[Row], keys: list[str], score: str) -> Figure:
    switches = [key for key in keys if all(isinstance(row.labels[key], bool) for row in rows)][: len(keys) > 1]
    panels, others = _split_rows(rows, switches), [key for key in keys if key not in switches]
    groups = {title: _split_rows(own[:_MOST_DOTS], others) for title, own in panels.items()}
    labels = [[_label_if_tuned(name, own) for name, own in dots.items()] for dots in groups.values()]
    ceiling = _ceiling(rows, score)
    means = [min(mean, ceiling) for row in rows if (mean := row.score(score).mean)] or [1.0]
    cut = f"\nthe first {_MOST_DOTS} rows of each panel" * any(len(own) > _MOST_DOTS for own in panels.values())
    shared = all(own == labels[0] for own in labels)
    width = 4.2 * len(groups) + 0.075 * max(len(name) for own in labels for name in own) * (1 if shared else 2)
    figure = figures.new_figure(max(width, 7), 1.6 + 0.28 * max(map(len, labels)), heading(rows) + cut)
    samples: dict[str, Artist] = {}
    for axes, (title, dots) in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups.items(), strict=True):
        samples |= _draw_dots(axes, dots, score, min(means) / 1.6, min(1.6 * max(means), ceiling))
        axes.set_title(figures.escape_text(title), fontsize=10)
        axes.tick_params(labelleft=not shared or axes.get_subplotspec().is_first_col())
    figures.add_key(figure, dict(sorted(samples.items())), loc="outside lower center", ncols=4 if width > 9 else 2)
    return figure


def chart(rows: list[Row]) -> Figure:
    """Lines against a numeric setting where there is one, else dots, in one panel for each value of a switch."""
    score = "rmse" if any(row.score("rmse_climatology").mean is not None for row in rows) else "chi_square"
    keys = [key for key in rows[0].labels if key not in rows[0].tuned]
    if numeric := [key for key in keys if all(is_number(row.labels[key]) for row in rows)]:
        return _line_chart(rows, keys, max(numeric, key=lambda key: len({row.labels[key] for row in rows})), score)
    return _dot_chart(rows, keys, score)
