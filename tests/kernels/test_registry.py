"""Each kernel is registered on the function that it mirrors, which can stand in for it at any moment."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
import torch
from helpers import cubic

import torchdarn as td
from torchdarn.numerics import kernel_registry
from torchdarn.numerics.backend import Backend


@pytest.fixture(scope="module")
def kernels():
    for package in ("filters", "models"):
        for module in pkgutil.walk_packages([f"{td.__path__[0]}/{package}"], f"torchdarn.{package}."):
            importlib.import_module(module.name)
    return {function: find() for function, find in kernel_registry.finders.items()}


def test_a_kernel_has_the_name_and_the_arguments_of_its_function(kernels):
    assert len(kernels) > 30
    for function, kernel in kernels.items():
        ours, theirs = ((own.__name__, *inspect.signature(own).parameters) for own in (function, kernel))
        assert ours == theirs and kernel.__module__.startswith("torchdarn.kernels.")


def test_every_renamed_kernel_exists(kernels):
    assert set(kernel_registry._STORED_NAMES.values()) <= {kernel_registry.load(own).stored_name for own in kernels}


@pytest.mark.parametrize(
    ("model", "filter"),
    [
        (td.Lorenz96(12), td.GuardedMAP()),
        (td.Lorenz96(1030), td.ETKF(inflation=1.1)),
        (td.Lorenz96(12), td.ETKF(inflation=1.1, rotate=True)),
        (td.TwoScaleLorenz(slow=4, fast=4), td.LETKF()),
        (td.QuasiGeostrophic(side=9), td.NoFilter()),
        (lambda x: np.sin(np.asarray(x)) + 2, td.ETKF()),
    ],
)
def test_where_a_kernel_declines_its_function_gives_the_same(model, filter, monkeypatch):
    rng, size = np.random.default_rng(0), getattr(model, "size", 6)
    members = 2 + 0.1 * rng.normal(size=(2, 8, size))
    observations = td.Observations(range(1, 9), cubic(2 + 0.1 * rng.normal(size=(8, size))), cubic, 4.0)
    fast = td.assimilate(model, members, observations, filter)
    monkeypatch.setattr(Backend, "run", lambda _, function, *arguments: function(*arguments))
    slow = td.assimilate(model, members, observations, filter)
    assert (fast.backend, slow.backend) == ("numba", "torch")
    torch.testing.assert_close([fast.mean, fast.spread], [slow.mean, slow.spread], rtol=1e-7, atol=1e-7)
