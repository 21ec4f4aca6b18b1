"""The quasi-geostrophic model, its free run and its moving sensors."""

import numpy as np
import pytest
import torch
from helpers import scores, series
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td
from benchmarks.ocean import plain_step, with_coast
from torchdarn.filters.guarded_map.domains import tiles
from torchdarn.models.built_in import FreeRun
from torchdarn.models.quasi_geostrophic import jacobian
from torchdarn.numerics.backend import Backend
from torchdarn.run_folder.batch_writer import BatchWriter

SMALL = "experiment=sakov_oke_qg_letkf model.side=33 filter.localization=2 ensemble_size=20"


@pytest.fixture(autouse=True)
def short_free_run(monkeypatch):
    monkeypatch.setattr(td.QuasiGeostrophic, "_free_run", FreeRun(3500.0, 50.0, 60))


def fields(side, count, seed=0):
    return with_coast(np.random.default_rng(seed).normal(size=(count, side - 2, side - 2)))


@given(st.integers(5, 40), st.integers(0, 99))
def test_the_jacobian_conserves_energy_and_enstrophy(side, seed):
    stream, vorticity = torch.from_numpy(fields(side, 2, seed))
    for field in (stream, vorticity):
        terms = field[1:-1, 1:-1] * jacobian(stream, vorticity)
        assert terms.sum().abs() < 1e-14 * terms.abs().sum()


@pytest.mark.parametrize("side", [5, 6, 7, 8, 10, 11, 20, 129])
def test_torch_and_the_kernel_step_as_plain_numpy_does(side):
    frictions, options = [1e-12, 3e-11], {"froude": 900.0, "rossby": 2e-5, "dt": 0.5}
    model, start = td.QuasiGeostrophic(side, frictions, **options), fields(side, 10).reshape(2, 5, side, side)
    wanted = np.stack([plain_step(own, friction, **options) for own, friction in zip(start, frictions, strict=True)])
    start[..., 0, :] = start[..., -1] = 7  # the boundary is not read
    states = torch.from_numpy(start).flatten(-2)
    for found in (model(states), model._fast_forecast(states, {"friction": model.friction}, 1, Backend())[0]):
        np.testing.assert_allclose(found.reshape(wanted.shape), wanted, atol=1e-12)
    np.testing.assert_allclose(model(states.float()).reshape(wanted.shape), wanted, atol=1e-4)


def test_a_member_that_overflows_in_the_kernel_leaves_the_next_alone():
    model, states = td.QuasiGeostrophic(11), torch.from_numpy(fields(11, 2)).reshape(2, 1, -1)
    states[0] *= 1e200
    found = model._fast_forecast(states, {"friction": states.new_full((2,), 2e-12)}, 2, Backend())[0]
    assert not found[0].isfinite().all()
    torch.testing.assert_close(found[1], model(model(states[1])))


def test_the_step_has_gradients_in_the_state_and_the_friction():
    model, states = td.QuasiGeostrophic(6, rossby=1e-2), torch.from_numpy(fields(6, 2)).flatten(-2).requires_grad_()
    scale = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, s: model._step(x, {"friction": 1e-4 * s}), (states, scale))


def test_truth_and_members_are_different_states_of_one_free_run():
    model = td.QuasiGeostrophic(33)
    twin = td.simulate(model, td.MovingSensors(9), steps=1, members=59, repeats=2)
    pools = torch.cat([twin.truth[:, :1], twin.ensemble], dim=1)
    assert len(pools[0].unique(dim=0)) == 60 and torch.equal(*(pool.unique(dim=0) for pool in pools))
    assert not torch.equal(*pools[:, 0])
    later = pools[0, :3]
    for _ in range(40):
        later = model(later)
    assert ((later[:, None] - pools[0]).abs().amax(-1).amin(-1) < 1e-8).sum() >= 2  # one may be the run's last
    many = td.simulate(model, td.MovingSensors(9), steps=1, members=130)
    assert (
        torch.equal(many.ensemble[0, :59], twin.ensemble[0]) and not (many.ensemble == many.truth[:, :1]).all(-1).any()
    )


def test_the_sensors_move_as_published():
    sensors, state = td.MovingSensors(), np.arange(129**2)
    offsets = np.array([sensors(state, step) - 129**2 * np.arange(300) // 300 for step in range(4, 2400, 4)])
    assert (offsets == offsets[:, :1]).all() and set(offsets[:, 0]) == set(range(55))
    assert [td.MovingSensors(seed=1)(state, step)[0] for step in (4, 8, 12)] != offsets[:3, 0].tolist()


@pytest.mark.parametrize("kind", [td.LETKF, td.GuardedMAP])
def test_moving_sensors_act_like_interpolation_to_their_places(kind, monkeypatch):
    model, sensors = td.QuasiGeostrophic(33), td.MovingSensors(60)
    twin, geometry = td.simulate(model, sensors, 4.0, every=2, steps=4, members=8), model._geometry()
    places = np.stack([sensors(geometry.points.T, step).T for step in (2, 4)])
    plain = td.Observations([2, 4], twin.observations.values, td.Interpolation(geometry), 4.0, locations=places)
    wanted = td.assimilate(model, twin.ensemble, plain, kind(localization=1.5))
    monkeypatch.delattr(tiles._OperatorOnTiles, "__call__")  # the slow way
    found = td.assimilate(model, twin.ensemble, twin.observations, kind(localization=1.5))
    assert not np.array_equal(*places)
    torch.testing.assert_close(found.mean, wanted.mean)


def test_a_small_ocean_is_tracked_and_python_gives_the_same(run):
    summary = run(f"{SMALL} steps=240 burn_in=120")
    assert scores(summary, "rmse_analysis") < 0.3 * scores(summary, "rmse_climatology")
    model = td.QuasiGeostrophic(33)
    twin = td.simulate(model, td.MovingSensors(), 4.0, every=4, steps=12, members=20)
    filter = td.LETKF(inflation=1.04, localization=2)
    result = td.assimilate(model, twin.ensemble, twin.observations, filter, truth=twin.truth)
    np.testing.assert_allclose(result.rmse[0], series(summary).rmse[0, 3:12:4])


def test_a_resumed_run_has_the_same_sensors_and_maps(run, monkeypatch):
    command, save = f"{SMALL} steps=20 burn_in=0 checkpoint_seconds=0 log.tensorboard=false", BatchWriter.save

    def stopping(log):
        save(log)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(BatchWriter, "save", stopping)
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                run(command, "broken")
    resumed, whole = series(run(command, "broken")), series(run(command))
    assert resumed.equals(whole) and "map_truth" in whole


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{SMALL} model.size=40", "model.size=40, but Quasi"),
        (f"{SMALL} model.side=3", "model.side must be"),
        (f"{SMALL} model.friction=-1", "model.friction must be"),
        (f"{SMALL} observation.locations=[1,2]", "leave locations out"),
        ("model.side=33", "model.side is not a key of the model lorenz96"),
        ("observation=moving", "lower observation.count"),
        ("observation.count=3", "observation.count needs observation=moving"),
    ],
)
def test_bad_settings_are_named(run, command, message):
    with pytest.raises(td.InputError, match=message):
        run(command)
