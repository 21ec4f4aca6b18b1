"""Truth, estimate and error in space and time."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchdarn.reporting.plots import figures

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from PIL.ImageFont import FreeTypeFont

NO_VALUE, NO_VALUE_NOTE = "#999999", "grey: diverged"
_WIDTH, _HEIGHT, _MARGIN, _LINE = 800, 120, 10, 18  # of a strip, in pixels


def fields(truth: np.ndarray, estimate: np.ndarray) -> list[tuple[str, np.ndarray, Colormap, float, float]]:
    """Each with its colours and their range. The truth alone sets those, so a diverging estimate flattens nothing."""
    with figures.silence_matplotlib():
        from matplotlib import colormaps

    state, error = (colormaps[name].with_extremes(bad=NO_VALUE) for name in ("viridis", "RdBu_r"))
    low, high, reach = truth.min(), truth.max() + 1e-12, 2 * truth.std() + 1e-12
    shown = np.clip(estimate, -1e30, 1e30)
    return [
        ("truth", truth, state, low, high),
        ("estimate", shown, state, low, high),
        ("error", shown - truth, error, -reach, reach),
    ]


@cache
def _font() -> FreeTypeFont:
    from matplotlib import get_data_path
    from PIL import ImageFont

    return ImageFont.truetype(str(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")), 13)


def image(truth: np.ndarray, estimate: np.ndarray, heading: str) -> np.ndarray:
    """RGB pixels for TensorBoard. Every batch has one, and a Matplotlib figure would take longer than a short batch."""
    from PIL import Image, ImageDraw

    strips = fields(truth, estimate)
    lines = figures.wrap_heading(heading, 120)
    lines.append(
        f"Repeat 0. Steps 1 to {len(truth)} run to the right, and variables 0 to {truth.shape[1] - 1} upwards."
    )
    top, key = _MARGIN + _LINE * len(lines), _WIDTH + 2 * _MARGIN
    picture = Image.new("RGB", (key + 90, top + 3 * (_HEIGHT + _LINE + _MARGIN) + _MARGIN), "white")
    pen = ImageDraw.Draw(picture)

    def write(text: str, left: int, top: int) -> None:
        pen.text((left, top), text, "black", _font())

    def paste(colours: Colormap, shares: np.ndarray, left: int, top: int, width: int) -> None:
        pixels = Image.fromarray(colours(shares[::-1], bytes=True))
        picture.paste(pixels.resize((width, _HEIGHT), Image.Resampling.NEAREST), (left, top))

    for number, line in enumerate(lines):
        write(line, _MARGIN, _MARGIN + _LINE * number)
    for name, values, colours, low, high in strips:
        write(f"{name} ({NO_VALUE_NOTE})" if np.isnan(values).any() else name, _MARGIN, top + _MARGIN)
        top += _LINE + _MARGIN
        paste(colours, np.clip((values.T - low) / (high - low + 1e-12), -1, 2), _MARGIN, top, _WIDTH)
        paste(colours, np.linspace(0, 1, _HEIGHT)[:, None], key, top, 14)
        write(f"{high:.3g}", key + 18, top)
        write(f"{low:.3g}", key + 18, top + _HEIGHT - _LINE)
        top += _HEIGHT
    return np.asarray(picture)
