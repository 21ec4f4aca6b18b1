"""Lists of indices of unequal lengths, as one array."""

import numpy as np


def pad_lists(lists: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Lists of indices as one array padded with zeros, and the mask of its real entries."""
    return padded_rows(np.concatenate(lists), np.array([len(entries) for entries in lists]))


def padded_rows(entries: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    real = np.arange(max(lengths.max(), 1)) < lengths[:, None]
    indices = np.zeros(real.shape, dtype=np.int64)
    indices[real] = entries
    return indices, real
