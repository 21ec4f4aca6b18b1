"""Cutting a large domain into compact regions."""

import numpy as np

SMALLEST_TILED = 128  # variables
CORE = 32  # points in a region


def cut_into_cores(points: np.ndarray, indices: np.ndarray, core: int = CORE) -> list[np.ndarray]:
    """Cut along the longest side, again and again, into pieces of about `core` points."""
    pieces = -(-len(indices) // core)
    if pieces == 1:
        return [indices]
    own = points[indices]
    ordered = indices[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    cut = len(indices) * (pieces // 2) // pieces
    return cut_into_cores(points, ordered[:cut], core) + cut_into_cores(points, ordered[cut:], core)
