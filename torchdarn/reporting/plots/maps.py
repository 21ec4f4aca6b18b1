"""Maps of a state that has two dimensions."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdarn.reporting.plots import figures
from torchdarn.reporting.plots.space_time import NO_VALUE, NO_VALUE_NOTE
from torchdarn.store.spool import Spool

if TYPE_CHECKING:
    import netCDF4
    from matplotlib.figure import Figure

_TITLES = {
    "truth": "Truth",
    "estimate": "Estimate",
    "error": "Error: estimate minus truth",
    "spread": "Spread: standard deviation",
}
_AXES = "y", "latitude", "x", "longitude"
_MOST_FIELDS = 6
Captions = dict[str, Any]  # a list of the "fields", and the "times" by their steps, as text


@dataclass(frozen=True)
class Maps:
    steps: list[int]
    axes: dict[str, np.ndarray]  # the upward one first
    values: dict[str, np.ndarray]  # [step, field, y, x]

    @classmethod
    def in_spool(cls, spool: Spool) -> Maps | None:
        names = spool.names("map")
        steps = sorted(int(name.partition(".")[2]) for name in names if name.startswith("estimate."))
        if not steps:
            return None
        steps = steps if len(steps) <= 3 else [steps[0], steps[(len(steps) - 1) // 2], steps[-1]]  # of an extended run
        kinds = [kind for kind in _TITLES if f"{kind}.{steps[0]}" in names]
        values = {kind: np.stack([spool.read(f"map.{kind}.{step}") for step in steps]) for kind in kinds}
        axes = {name: spool.read(f"map.{name}") for name in _AXES if name in names}
        return cls(steps, axes, values) if axes else None  # a run that an earlier release began has none

    @classmethod
    def in_file(cls, file: netCDF4.Dataset) -> Maps | None:
        if "map_step" not in file.variables:
            return None
        axes, values = (
            {n: file[f"map_{n}"][:] for n in names if f"map_{n}" in file.variables} for names in (_AXES, _TITLES)
        )
        return cls(file["map_step"][:].tolist(), axes, values)

    def rows(self, captions: Captions) -> dict[str, dict[str, np.ndarray]]:
        """One field at each time, or several at the last time that has values."""
        shown = {name: np.clip(own, -1e30, 1e30) for name, own in self.values.items()}
        shown |= {"error": shown["estimate"] - shown["truth"]} if "truth" in shown else {}
        times, fields = shown["estimate"].shape[:2]
        when = [captions.get("times", {}).get(str(step), f"step {step:,}") for step in self.steps]
        names = captions.get("fields", [])
        places = {", ".join([*names[:1], when[at]]): (at, 0) for at in range(times)}
        if fields > 1:
            at = int(np.flatnonzero(np.isfinite(shown["estimate"]).any((1, 2, 3))).max(initial=0))
            names = names if len(names) == fields else [f"field {own + 1} of {fields}" for own in range(fields)]
            places = {f"{name}, {when[at]}": (at, own) for own, name in enumerate(names[:_MOST_FIELDS])}
        return {row: {name: shown[name][place] for name in _TITLES if name in shown} for row, place in places.items()}


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _scales(row: dict[str, np.ndarray], alike: list[dict[str, np.ndarray]]) -> dict[str, tuple[str, float, float]]:
    """Truth and estimate share the truth's, over the rows `alike`, which show the same field.

    Error and spread share their reach within the row alone, since those of a cold start would hide the later ones.
    """
    state = np.stack([own.get("truth", own["estimate"]) for own in alike])
    state = state[np.isfinite(state)] if np.isfinite(state).any() else np.zeros(1)
    sizes = [np.quantile(np.abs(np.nan_to_num(row[name])), 0.995) for name in ("error", "spread") if name in row]
    reach, low, high = max(sizes) or 1.0, state.min(), state.max()
    shared = "viridis", low, high if high > low else low + 1
    return {"truth": shared, "estimate": shared, "error": ("RdBu_r", -reach, reach), "spread": ("YlOrBr", 0, reach)}


def figure(maps: Maps, heading: str, captions: Captions | None = None) -> Figure:
    rows, ((up, y), (across, x)) = maps.rows(captions or {}), maps.axes.items()
    columns, aspect = len(next(iter(rows.values()))), float(np.clip(np.ptp(y) / np.ptp(x), 0.4, 1.5))
    drawn = figures.new_figure(
        3.4 * columns + 0.4, (2.5 * aspect + 0.45) * len(rows) + 0.55, f"{heading}\nRepeat 0, after the analysis"
    )
    from matplotlib import colormaps

    panels = drawn.subplots(len(rows), columns, sharex=True, sharey=True, squeeze=False)
    for line, (place, row) in zip(panels, rows.items(), strict=True):
        scales = _scales(row, list(rows.values()) if maps.values["estimate"].shape[1] == 1 else [row])
        for axes, (name, values) in zip(line, row.items(), strict=True):
            colours, low, high = scales[name]
            image = axes.pcolorfast(
                _edges(x), _edges(y), values, cmap=colormaps[colours].with_extremes(bad=NO_VALUE), vmin=low, vmax=high
            )
            drawn.colorbar(image, ax=axes, pad=0.03, extend="max" if name == "spread" else "both")
            note = NO_VALUE_NOTE if np.isnan(values).all() else "grey: masked"
            caption = figures.escape_text(place) + f" ({note})" * bool(np.isnan(values).any())
            axes.set_title(f"{_TITLES[name]}\n{caption}", fontsize=9)
            axes.set(xlabel=across, ylabel=up)
            axes.label_outer()
    return drawn


def image(maps: Maps, heading: str, captions: Captions) -> np.ndarray:
    """RGB pixels for TensorBoard."""
    from PIL import Image

    return np.asarray(Image.open(io.BytesIO(figures.as_png(figure(maps, heading, captions)))).convert("RGB"))
