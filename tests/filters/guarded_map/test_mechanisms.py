"""The internal switches, and the typed memory."""

import weakref
from dataclasses import fields

import numpy as np
import pytest
import torch
from helpers import identity

import torchdarn as td
from torchdarn.filters.guarded_map import cycle, memory
from torchdarn.filters.guarded_map.filter import without
from torchdarn.filters.guarded_map.mechanisms import Mechanisms
from torchdarn.process import collector
from torchdarn.store import checkpoints


def cold_start(kind="cubic", stride=2, every=4, members=20):
    model = td.Lorenz96()
    twin = td.simulate(model, td.Pointwise(kind, stride), every=every, steps=4 * every, members=members, repeats=2)
    return model, twin.ensemble, twin.observations


def too_small_a_noise():
    model = td.Lorenz96(5)
    twin = td.simulate(model, noise=6.0, steps=80, near_truth=True)
    return model, twin.ensemble, td.Observations(twin.observations.steps, twin.observations.values, identity, 2.0)


def unmodelled_swings():
    steps = np.arange(1, 121)
    observations = td.Observations(steps, 1.5 * np.sin(steps[:, None] / 15), identity, 0.2)
    return lambda x: x + 1e-2 * x.sin(), np.random.default_rng(0).normal(size=(20, 1)), observations


def linear():
    rng = np.random.default_rng(0)
    return lambda x: 0.9 * x, rng.normal(size=(20, 3)), td.Observations([1, 2], rng.normal(size=(2, 3)), identity, 1.0)


def shuffled_ring():
    rng, order = np.random.default_rng(0), np.random.default_rng(1).permutation(40)
    observations = td.Observations([1], rng.normal(size=(1, 40)), identity, 1.0)
    return lambda x: x[..., order], rng.normal(size=(10, 40)), observations


def smooth_field():
    rng, angles = np.random.default_rng(0), np.arange(600) * np.pi / 300
    members = rng.normal(size=(10, 6)) @ np.sin(np.arange(1, 7)[:, None] * angles)
    return identity, members, td.Observations([1], rng.normal(size=(1, 20)), td.Pointwise(stride=30), 1.0)


def outlier():
    members = np.random.default_rng(0).normal(size=(10, 12))
    return np.sin, members, td.Observations([1], [[30.0, 0, 0, 0]], td.Pointwise(stride=3), 0.1)


def wild_member():
    members = np.random.default_rng(0).normal(size=(20, 2))
    return lambda x: x * x.flip(-1), members, td.Observations([1], [[25.0]], lambda x: x[..., :1], 1.0)


PROBLEMS = {
    "linear_gaussian_mode": linear,
    "cusum_test": unmodelled_swings,
    "backing_off": lambda: cold_start("linear", 1, every=16, members=10),
    "automatic_bounds": wild_member,
    "chi_square_test": outlier,
    "attribution": outlier,
    "noise_scale": too_small_a_noise,
    "geometry_check": shuffled_ring,
    "shrinkage": smooth_field,
    "smooth_start": smooth_field,
}


@pytest.mark.parametrize("name", [field.name for field in fields(Mechanisms)])
def test_each_switch_acts_alike_on_both_backends(name):
    problem, filter = PROBLEMS.get(name, cold_start)(), td.GuardedMAP()
    noise = 0.1 * (name == "shrinkage")
    fast, slow = (
        td.assimilate(*problem, without(filter, name), noise, backend=own).ensemble for own in ("auto", "torch")
    )
    torch.testing.assert_close(fast, slow, rtol=1e-5, atol=1e-5)
    assert (td.assimilate(*problem, filter, noise).ensemble - fast).abs().max() > 1e-4


def test_the_parts_of_the_memory_are_the_stored_entries(tmp_path):
    analyser = td.Analyser(td.GuardedMAP(), identity, 1.0)
    analyser.analyse(np.random.default_rng(0).normal(size=(5, 8)), np.ones(8))
    analyser.save(tmp_path / "saved")
    stored = {key.removeprefix("memory.") for key in checkpoints.load(tmp_path / "saved")[0] if "memory." in key}
    assert stored | {"centre"} == {key for part in memory.PARTS for key in part.keys()}  # noqa: SIM118


def test_a_subclass_that_drops_what_was_learned_is_told_so():
    class Forgetful(td.GuardedMAP):
        def update(self, problem):
            return super().update(problem).ensemble

    with pytest.raises(td.InputError, match="must return the Analysis of GuardedMAP"):
        td.assimilate(*linear(), Forgetful())


def test_a_finished_run_is_freed_without_the_collector(monkeypatch):
    setups, analyse = [], cycle.analyse
    monkeypatch.setattr(cycle, "analyse", lambda setup, own: setups.append(weakref.ref(setup)) or analyse(setup, own))
    with collector.paused:
        td.assimilate(*cold_start(), td.GuardedMAP(), backend="torch")
        assert setups and setups[0]() is None
