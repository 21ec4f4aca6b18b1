"""What all plots share. Matplotlib is imported at the first one, and never needs a display."""

import io
from pathlib import Path
from typing import Any

from torchdarn import storage
from torchdarn.reporting.tables import printable


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def plain(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def as_png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def save(figure: Any, path: Path) -> None:
    with storage.atomic(path) as partial:
        partial.write_bytes(as_png(figure))
