"""The transforms, roots and rotations that are made of batched products."""

import mpmath
import numpy as np
import pytest
import torch
from helpers import random_covariance
from hypothesis import given
from hypothesis import strategies as st

from torchdarn.analysis import inflation, transform
from torchdarn.numerics import linalg, polar, statistics
from torchdarn.numerics.draws import Draws


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).normal(size=shape))


@mpmath.workdps(60)
def exact_transform(ensemble, misfits):
    parts = (*statistics.split(ensemble), *statistics.scaled_anomalies(misfits))
    mean, anomalies, innovation, scaled = (mpmath.matrix(part[0].tolist()) for part in parts)
    values, vectors = mpmath.eigsy(mpmath.eye(scaled.rows) + scaled * scaled.T)
    root = vectors * mpmath.diag([value**-0.5 for value in values]) * vectors.T
    mean += anomalies.T * root * root * scaled * innovation / mpmath.sqrt(scaled.rows - 1)
    return np.array(mean.T.tolist(), float), np.array((root * anomalies).tolist(), float)


@pytest.mark.parametrize("sensors", [4, 25])
@pytest.mark.parametrize("scale", [1, 1e4, 1e8])
@pytest.mark.parametrize("wild", [np.s_[..., ::3], np.s_[:, 0, ::3], np.s_[:]], ids=["sensors", "member", "all"])
def test_products_are_as_accurate_as_the_svd(sensors, scale, wild):
    ensemble, misfits = normal(1, 8, 5), normal(1, 8, sensors)
    misfits[wild] *= scale
    exact = exact_transform(ensemble, misfits)
    errors = [
        max(np.abs(found.numpy() - wanted).max() for found, wanted in zip(result, exact, strict=True))
        for result in (
            transform.global_transform(ensemble, misfits, way) for way in (transform.by_products, transform.by_svd)
        )
    ]
    assert errors[0] < 10 * errors[1] + 1e-14


@given(st.integers(2, 12), st.integers(1, 15), st.sampled_from([0, 1e-3, 1e5, 1e200, np.inf, np.nan]))
def test_a_transform_has_the_same_bits_beside_any_other(members, sensors, scale):
    ensemble, misfits = normal(2, members, 3), normal(2, members, sensors)
    usual = transform.global_transform(ensemble, misfits)
    misfits[1] *= scale
    for found, wanted in zip(transform.global_transform(ensemble, misfits), usual, strict=True):
        assert torch.equal(found[0], wanted[0]) and bool(found[1].isfinite().all()) == np.isfinite(scale)


@pytest.mark.parametrize("sensors", [1, 3, 7])
def test_gradients_of_a_rotated_transform(sensors):
    draws = Draws.seeded([1], [0], "cpu")

    def analysis(ensemble, misfits):
        mean, anomalies = transform.global_transform(ensemble, misfits)
        return mean + inflation.rotate(anomalies, draws, 3)

    assert torch.autograd.gradcheck(analysis, [normal(1, 5, n).requires_grad_() for n in (2, sensors)])


@pytest.mark.parametrize("decades", [0, 3])
def test_the_root_of_a_definite_matrix(decades):
    units = torch.logspace(-decades, decades, 6).double()
    matrix = torch.from_numpy(random_covariance(np.random.default_rng(0), 6))[None] * units * units[:, None]
    root = polar.root_by_products(matrix)
    torch.testing.assert_close(root @ root.mT, matrix, rtol=1e-11, atol=0)
    torch.testing.assert_close(root, linalg.symmetric_root(matrix), rtol=0, atol=1e-10 * 10**decades)
