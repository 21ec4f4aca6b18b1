"""The chart of a table's rows."""

from typing import Any

from torchdarn.config.checks import is_number
from torchdarn.reporting import figures
from torchdarn.reporting.tables import Row, number

_MOST_LINES, _MOST_BARS = 12, 80


def _split(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        shown = [key for key in keys if row.labels[key] is not None]
        name = ", ".join(
            str(row.labels[key]) if key in ("case", "filter") else f"{key}={row.labels[key]}" for key in shown
        )
        found.setdefault(figures.plain(name), []).append(row)
    return found


def _mark(row: Row) -> str:
    return f"{row.diverged}/{len(row.entries)} diverged" if row.diverged else ""


def draw_lines(axes: Any, lines: dict[str, list[Row]], key: str, score: str = "rmse", intervals: bool = True) -> None:
    """Each line's score against the setting `key`, with its interval. Cells with divergences are marked."""
    for name, rows in lines.items():
        rows = sorted(rows, key=lambda row: row.labels[key])
        scores = [row.score(score) for row in rows]
        means = [float("nan") if one.mean is None else one.mean for one in scores]
        margins, places = [(one.margin or 0) * intervals for one in scores], [row.labels[key] for row in rows]
        colour = axes.errorbar(places, means, margins, marker="o", markersize=3, capsize=2 * intervals, label=name)[
            0
        ].get_color()
        for row, one in zip(rows, scores, strict=True):
            if row.diverged:
                where = (row.labels[key], 0.97 if one.mean is None else one.mean)
                system = ("data", "axes fraction" if one.mean is None else "data")
                axes.annotate(f"✗{row.diverged}/{len(row.entries)}", where, xycoords=system, color=colour, fontsize=7)
                axes.update_datalim([where], updatey=False)
    values = [row.labels[key] for rows in lines.values() for row in rows]
    axes.set(xlabel=figures.plain(key), ylabel=f"{score} (95 % interval)")
    if min(values) > 0 and max(values) >= 100 * min(values):
        axes.set_xscale("log")
    axes.autoscale_view()
    axes.grid(alpha=0.3)
    if any(lines):
        axes.legend(fontsize=8)


def _draw_bars(axes: Any, bars: dict[str, list[Row]], score: str, limits: tuple[float, float]) -> None:
    for place, (row, *_) in enumerate(bars.values()):
        own = row.score(score)
        colour = "C3" if row.diverged else "C7" if row.worse else "C0"
        if own.mean is not None:
            axes.barh(place, own.mean, xerr=own.margin, color=colour, height=0.7)
        text = ", ".join(filter(None, ["" if own.mean is None else number(own.mean), _mark(row)]))
        end = limits[0] if own.mean is None else min(own.mean + (own.margin or 0), limits[1])
        axes.annotate(text, (end, place), (4, 0), textcoords="offset points", va="center", fontsize=8)
    axes.set_yticks(range(len(bars)), list(bars), fontsize=9)
    axes.set(xscale="log", xlim=limits, ylim=(len(bars) - 0.4, -0.6))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.xaxis.set_major_formatter("{x:g}")


def chart(rows: list[Row]) -> Any:
    """Lines against a numeric setting where that is readable, else bars, in one panel for each value of a switch."""
    score = "rmse" if any(row.score("rmse_climatology").mean is not None for row in rows) else "chi_square"
    keys = [key for key in rows[0].labels if key not in rows[0].tuned]
    numeric = [key for key in keys if all(is_number(row.labels[key]) for row in rows)]
    if numeric:
        key = max(numeric, key=lambda key: len({row.labels[key] for row in rows}))
        lines = list(_split(rows, [other for other in keys if other != key]).items())
        panels = [dict(lines[first : first + _MOST_LINES]) for first in range(0, len(lines), _MOST_LINES)][:8]
        figure = figures.new_figure(8, 4.5 * len(panels))
        for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            draw_lines(axes, panel, key, score)
        if len(lines) > 8 * _MOST_LINES:
            figure.suptitle(f"the first {8 * _MOST_LINES} of {len(lines)} lines")
        return figure
    switches = [key for key in keys if all(isinstance(row.labels[key], bool) for row in rows)][: len(keys) > 1]
    groups = {
        title: _split(own[:_MOST_BARS], [k for k in keys if k not in switches])
        for title, own in _split(rows, switches).items()
    }
    means = [mean for row in rows if (mean := row.score(score).mean)] or [1.0]
    figure = figures.new_figure(3 + 3.5 * len(groups), 1.2 + 0.28 * max(map(len, groups.values())))
    for axes, (title, bars) in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups.items(), strict=True):
        _draw_bars(axes, bars, score, (min(means) / 2, min(max(means), 1e6) * 12))
        axes.set_title(title, fontsize=10)
        axes.set_xlabel(f"{score} (95 % interval)")
        if list(bars) == list(next(iter(groups.values()))) and not axes.get_subplotspec().is_first_col():
            axes.tick_params(labelleft=False)
    return figure
