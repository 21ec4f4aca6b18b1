"""Fields with fewer members than variables: against the Kalman filter, and each form against the others."""

import numpy as np
import pytest
import reference
import torch
from helpers import analyse, identity, linear_operator, random_covariance, series, stop_after
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import torchdarn as td
from benchmarks import field_study, fields
from torchdarn.filters.guarded_map.domains import choice
from torchdarn.filters.guarded_map.domains.tiles import TileShape
from torchdarn.filters.guarded_map.filter import without


@settings(max_examples=8, phases=[Phase.generate])  # shrinking would take minutes
@given(st.integers(0, 10**6))
def test_on_a_linear_field_it_is_near_the_kalman_filter(seed):
    field, description = fields.random_field(seed, 30, 120)
    filtered, smoothed, _ = field.scores(td.GuardedMAP(), 4, seed, smooth=True)
    assert field_study.is_near(filtered) and field_study.is_near(smoothed), description


def test_sampled_noise_is_further_from_it():
    field = fields.smooth_plane()
    known, sampled = (field.scores(td.GuardedMAP(exact_noise=exact), 1, 0)[0].error for exact in (True, False))
    assert known < 1.05 < 1.1 < sampled


@pytest.mark.parametrize("shrinks", [False, True])
def test_the_gain_is_that_of_the_tapered_members_plus_the_known_noise(shrinks):
    rng = np.random.default_rng(0)
    members, noise, values = rng.normal(size=(6, 20)), random_covariance(rng, 20), rng.normal(size=10)
    sampled, operator = np.cov(members.T), np.eye(20)[::2]
    moved = shrinks * np.sqrt(np.diag(noise) / np.diag(sampled + noise)) / 2
    kept, raised = np.sqrt(1 - moved), np.sqrt(moved * np.diag(sampled) / np.diag(noise))
    covariance = reference.ring_taper(20, 3) * sampled * np.outer(kept, kept) + noise * (1 + np.outer(raised, raised))
    filter = td.GuardedMAP(localization=3, bounds=None, guard=False)
    observations = td.Observations([1], [values], linear_operator(operator), 0.5)
    result = td.assimilate(identity, members, observations, filter if shrinks else without(filter, "shrinkage"), noise)
    wanted = reference.kalman_update(members.mean(0), covariance, operator, 0.5 * np.eye(10), values)[0]
    np.testing.assert_allclose(result.mean[0, 0], wanted, atol=1e-9)


def test_a_linear_field_gets_no_automatic_bounds_and_no_rotation():
    field = fields.make_field((40,), 3, spacing=8, drift=0)
    _, members, values = field.simulate(2, 0)
    usual, bare = (
        field.assimilate(members, values, own, False)
        for own in (td.GuardedMAP(), td.GuardedMAP(bounds=None, rotate=False))
    )
    torch.testing.assert_close(usual.ensemble, bare.ensemble)


def forced(monkeypatch, form):
    def shape(forms, level):
        return forms._tiles(forms._first_radius * 2**level) if form == "tiles" else form

    monkeypatch.setattr(choice.Forms, "shape", shape)


@pytest.mark.parametrize(
    "field",
    [
        fields.make_field((400,), 1.5, spacing=2),
        fields.make_field((400,), 8, spacing=5),
        fields.make_field((500,), 2, spacing=8, reach=12, noise=1e-3),
    ],
    ids=["rough", "smooth", "wide sensors"],
)
def test_the_three_forms_agree(field, monkeypatch):
    monkeypatch.setattr(fields, "CYCLES", 8)
    _, members, values = field.simulate(1, 0)
    found = {}
    for form in ("dense", "sensed", "tiles"):
        forced(monkeypatch, form)
        found[form] = field.assimilate(members, values, td.GuardedMAP(), False)
    for form, limit in (("sensed", 0.005), ("tiles", 0.1)):
        assert 0 < ((found[form].mean - found["dense"].mean) / found["dense"].spread).std() < limit
        assert (found[form].spread / found["dense"].spread - 1).abs().mean() < limit / 5


def test_one_more_sensor_is_no_cliff():
    few, more = (fields.make_field((520,), 60, spacing=spacing).scores(td.GuardedMAP(), 1, 0)[0] for spacing in (8, 7))
    assert max(few.error, more.error) < 1.1


def test_sensors_that_average_widely():
    assert field_study.is_near(fields.wide_sensors().scores(td.GuardedMAP(), 2, 0)[0])


def test_tiles_grow_with_each_experiments_own_half_width(monkeypatch):
    rng, shapes, build = np.random.default_rng(0), [], choice.Forms.build
    monkeypatch.setattr(choice.Forms, "build", lambda forms, shape: shapes.append(shape) or build(forms, shape))
    members = np.stack([gaussian_filter1d(rng.normal(size=(20, 1500)), length, mode="wrap") for length in (4, 0.1, 4)])
    values = members[:, 0] + 0.1 * rng.normal(size=(3, 1500))
    together = analyse(td.GuardedMAP(rotate=False), members, values, td.Pointwise(), 0.01)
    assert len(shapes) == 2 and all(isinstance(shape, TileShape) for shape in shapes)
    assert shapes[1].radius > 1.5 * together.diagnostics["half_width"].max() > shapes[0].radius
    for row in (1, 2):
        alone = analyse(td.GuardedMAP(rotate=False), members[row], values[row], td.Pointwise(), 0.01)
        torch.testing.assert_close(together.ensemble[row], alone.ensemble[0])


def test_a_correlated_r_on_a_large_state_with_few_sensors(monkeypatch):
    rng, ring = np.random.default_rng(0), td.Geometry.ring(600)
    given = (
        td.GuardedMAP(),
        rng.normal(size=(10, 600)),
        rng.normal(size=20),
        td.Pointwise(stride=30),
        td.Correlated(1, 40),
    )
    sensed = analyse(*given, geometry=ring)
    forced(monkeypatch, "dense")
    torch.testing.assert_close(sensed.mean, analyse(*given, geometry=ring).mean)


def test_a_sensor_that_no_tile_can_hold_is_refused_by_name():
    members = np.random.default_rng(0).normal(size=(4, 100_000))
    observations = td.Observations([0], [[0.0]], lambda x: x.mean(-1, keepdim=True), 1.0, locations=[5.0])
    with pytest.raises(td.InputError, match=r"GB of memory.*sensors that each read under a quarter"):
        td.assimilate(identity, members, observations, td.GuardedMAP(), geometry=td.Geometry.ring(100_000))


def test_with_too_small_a_q_the_inflation_does_not_build_up_between_the_sensors():
    field = fields.make_field((120,), 6, spacing=20, noise=1e-3, damping=0.95, drift=0, smooth=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "CYCLES", 400)
        truth, members, values = field.simulate(2, 0)
        exact = field.kalman_means(values)[0]
        wrong = fields.replace(field, model_noise=field.model_noise / 2)
        result = wrong.assimilate(members, values, td.GuardedMAP(), False)
    errors = (result.mean.numpy() - truth)[:, 200:]
    assert result.diagnostics["widening"].max() > 0.1 and errors.std() < 1.1 * (exact - truth)[:, 200:].std()
    assert 0.8 < errors.std() / result.spread[:, 200:].square().mean().sqrt() < 1.4


def test_a_persistent_innovation_at_a_precise_sensor_is_not_blamed_on_its_noise():
    steps, rng = np.arange(1, 301), np.random.default_rng(0)
    values = np.sin(steps[:, None] / 5 + rng.uniform(0, 6, 20))  # its steps have the variance of Q, and are smooth
    observations = td.Observations(steps, values, td.Pointwise(stride=2), 0.002)
    result = td.assimilate(identity, rng.normal(size=(20, 40)), observations, td.GuardedMAP(), 0.02)
    assert result.diagnostics["widening"].max() == 0


NOISY = "model=linear observation=linear filter=guarded_map model.noise_length=3 ensemble_size=8 steps=24 smooth=3"


def test_a_resume_keeps_the_bits_with_a_known_q_and_a_smoother(run):
    whole = run(NOISY)
    stop_after(run, NOISY, 3)
    assert series(run(f"{NOISY} checkpoint_seconds=0", "out")).equals(series(whole))


@pytest.mark.filterwarnings("ignore:Members failed")
def test_a_replaced_member_leaves_the_known_q_in_place():
    field = fields.make_field((30,), 3, spacing=3)
    _, members, values = field.simulate(1, 0)

    def fragile(x, step):
        moved = x @ torch.tensor(field.model.T)
        return moved.where((step != 5) | (x[..., :1] < x[..., :1].amax(-2, keepdim=True)), torch.nan)

    observations = td.Observations(range(1, 11), values[:, :10], linear_operator(field.operator), field.noise)
    given = members, observations, td.GuardedMAP(), field.model_noise
    failed, sound = (
        td.assimilate(model, *given, geometry=field.geometry, failed_members="replace", smooth=True)
        for model in (fragile, linear_operator(field.model))
    )
    assert failed.diagnostics["replaced_members"].sum() == 1
    assert ((failed.smoothed - sound.smoothed) / sound.smoothed_spread).std() < 0.3


def test_gradients_reach_a_known_q():
    rng = np.random.default_rng(0)
    members, observations = (
        rng.normal(size=(5, 8)),
        td.Observations([1], rng.normal(size=(1, 4)), td.Pointwise(stride=2), 1.0),
    )
    filter = td.GuardedMAP(inflation=1)

    def mean(variance):
        return td.assimilate(
            identity,
            members,
            observations,
            filter,
            td.Correlated(variance, 2),
            geometry=td.Geometry(range(8)),
            differentiable=True,
        ).mean

    assert torch.autograd.gradcheck(mean, [torch.tensor(0.5, dtype=torch.float64, requires_grad=True)])


def test_tiles_reach_as_far_as_q_does(monkeypatch):
    ring, noise, found = td.Geometry.ring(3000), td.Correlated(0.04, 40), []
    observations = td.Observations([1], np.ones((1, 300)), td.Pointwise(stride=10), 1.0)
    for form in ("tiles", "sensed"):
        forced(monkeypatch, form)
        found.append(td.assimilate(identity, np.zeros((5, 3000)), observations, td.GuardedMAP(), noise, geometry=ring))
    torch.testing.assert_close(found[0].mean, found[1].mean, atol=0, rtol=0.02)
