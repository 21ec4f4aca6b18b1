"""A run never works on a stale copy of a user's object, never changes it, and says when calling it does."""

import argparse
import csv
import warnings

import numpy as np
import pytest
import torch
import xarray
from helpers import identity
from torch import nn

import torchdarn as td

MEMBERS = np.random.default_rng(0).normal(size=(20, 2))
MEMBERS -= MEMBERS.mean(0)
NOTHING_SEEN = td.Observations([10], [[np.nan, np.nan]], identity, 1.0)


def unit_layer(dtype):
    layer = nn.Linear(2, 2).to(dtype)
    nn.init.eye_(layer.weight), nn.init.zeros_(layer.bias)
    return layer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("filter", [td.ETKF(), td.GuardedMAP(), td.IETKFRN(beta=0.01, jacobian="jacrev")], ids=type)
def test_an_analyser_sees_an_optimisers_step(filter, dtype):
    layer = unit_layer(dtype)
    analyser = td.Analyser(filter, layer, 1e-4)
    analyser.analyse(MEMBERS, [0.0, 0.0])
    layer.bias.data += 1
    np.testing.assert_allclose(analyser.analyse(MEMBERS, [0.0, 0.0]).mean(0), -1, atol=0.01)
    assert layer.weight.dtype is dtype


@pytest.mark.parametrize("members", [MEMBERS, xarray.DataArray(MEMBERS, dims=["member", "x"])], ids=type)
@pytest.mark.parametrize("compile", [False, True])
def test_a_forecast_sees_an_optimisers_step(compile, members):
    layer = unit_layer(torch.float32)
    result = td.assimilate(layer, members, NOTHING_SEEN, td.ETKF(), compile=compile)
    layer.bias.data += 1
    np.testing.assert_allclose(result.forecast(3).mean[0, -1], 3)


@pytest.mark.parametrize("is_in_a_closure", [False, True])
def test_a_normalisation_in_training_mode_is_refused_before_it_is_called(is_in_a_closure):
    class Network(nn.Sequential):
        def forward(self, x):
            return super().forward(x.reshape(-1, 2)).reshape(x.shape)

    network = Network(nn.BatchNorm1d(2), nn.Dropout(0.1)).double()
    model = (lambda x: x + network(x)) if is_in_a_closure else network
    with warnings.catch_warnings(action="ignore"), pytest.raises(td.InputError, match="BatchNorm1d in training mode"):
        td.assimilate(model, MEMBERS + 5, NOTHING_SEEN, td.ETKF())
    assert not network[0].running_mean.any() and network.training
    network.eval()
    assert td.assimilate(model, MEMBERS, NOTHING_SEEN, td.ETKF()).status == ["ok"]


def test_noise_does_not_hide_that_the_members_are_mixed():
    with pytest.raises(td.InputError, match="mixes the members"):
        td.assimilate(lambda x: x - x.mean() + torch.randn_like(x), MEMBERS, NOTHING_SEEN, td.ETKF())


def test_dropout_is_said():
    with pytest.warns(UserWarning, match="dropout in training mode"):
        td.assimilate(nn.Dropout(0.1), MEMBERS, NOTHING_SEEN, td.ETKF())


class Clocked:
    def __init__(self, rain):
        self.day, self.rain = 0, rain

    def __call__(self, x):
        self.day += 1
        return x + self.rain(self.day)


@pytest.mark.parametrize("wrap", [identity, td.PerMember])
def test_a_model_that_keeps_a_clock_is_refused(wrap):
    with pytest.raises(td.InputError, match=r"keeps a state between its calls: model.*\.day changes"):
        td.assimilate(wrap(Clocked(np.sin)), MEMBERS, NOTHING_SEEN, td.ETKF())


def test_a_clock_that_does_not_show_at_once_is_said():
    with pytest.warns(UserWarning, match=r"model changes model\.day when it is called"):
        td.assimilate(Clocked(lambda day: day > 8), MEMBERS, NOTHING_SEEN, td.ETKF())


@pytest.mark.filterwarnings("error")
def test_a_cache_and_a_generator_are_no_clock():
    rng, cache = np.random.default_rng(0), {}

    def model(x):
        return cache.setdefault("decay", 0.9) * np.asarray(x) + rng.normal(size=x.shape)

    assert td.assimilate(model, MEMBERS, NOTHING_SEEN, td.ETKF()).status == ["ok"]


def test_a_torch_function_may_write_to_its_argument_late_or_to_its_last_result():
    buffers = {}

    def writing(x, t):
        if t > 0.3:
            x *= 2
        return buffers.setdefault(x.shape, torch.empty_like(x)).copy_(-x.abs())

    def ensemble(tendency):
        return td.assimilate(td.ODE(tendency, 0.1), MEMBERS, NOTHING_SEEN, td.ETKF(), backend="torch").ensemble

    assert torch.equal(ensemble(writing), ensemble(lambda x, t: -(x * (2 if t > 0.3 else 1)).abs()))


def test_a_forecast_sees_an_edited_built_in_model():
    members = 8 + np.random.default_rng(0).normal(size=(5, 6))
    seen = td.Observations([1], np.full((1, 6), np.nan), identity, 1.0)
    result = td.assimilate(model := td.Lorenz96(6), members, seen, td.ETKF())
    model.forcing = 0.0
    torch.testing.assert_close(result.forecast(1).ensemble, td.Lorenz96(6, 0.0)(result.ensemble))


def test_a_model_that_reads_its_forcing_line_by_line_is_said(tmp_path):
    (tmp_path / "rain").write_text("0\n" * 50)
    with (tmp_path / "rain").open() as file, pytest.warns(UserWarning, match=r"changes model\.file when it is called"):
        td.assimilate(lambda x: x + float(file.readline()), MEMBERS, NOTHING_SEEN, td.ETKF())


def ageing(x, t):
    if t > 5:
        x[..., 1:] = x[..., :-1]
        x[..., 1:] += x[..., :-1]
        for copy in (x.flatten(), +x):
            copy[...] = 0
    return x


@pytest.mark.parametrize("options", [{"backend": "torch"}, {"compile": True}])
@pytest.mark.parametrize(
    "model",
    [lambda x, t: x + 2460000.7 * (x > 0) * (t > 5), lambda x, t: np.where(x > 0, x, 0) if t > 5 else x, ageing],
)
def test_code_for_numpy_that_happens_to_run_on_tensors_has_numpys_numbers(model, options):
    members = np.random.default_rng(0).normal(size=(5, 6))
    wanted, seen = members.copy(), td.Observations([10], np.full((1, 6), np.nan), identity, 1.0)
    for step in range(10):
        wanted = model(wanted, step)
    with warnings.catch_warnings(action="ignore"):
        found = td.assimilate(model, members, seen, td.ETKF(), **options).ensemble[0]
    np.testing.assert_allclose(found, wanted, rtol=1e-14)


def test_a_method_with_two_meanings_is_said():
    with pytest.warns(UserWarning, match=r"given tensors, whose std\(\) divides by n - 1"):
        td.assimilate(lambda x: x / x.std(axis=-1, keepdims=True), MEMBERS, NOTHING_SEEN, td.ETKF())


def test_an_analyser_sees_a_moved_sensor_and_an_edited_filter():
    def operator(x):
        return x[..., [stations[-1]["cell"]]]

    stations, filter = [{"cell": 0} for _ in range(40)], td.LETKF(localization=1.0)
    members = np.random.default_rng(0).normal(size=(10, 12))
    analyser = td.Analyser(filter, operator, 0.01)
    analyser.analyse(members, [2.0])
    stations[-1]["cell"], filter.inflation = 6, 2.0
    fresh = td.Analyser(td.LETKF(localization=1.0, inflation=2.0), operator, 0.01)
    np.testing.assert_allclose(analyser.analyse(members, [2.0]), fresh.analyse(members, [2.0]))


def test_a_late_call_of_numpy_that_fails_on_a_tensor_gets_advice():
    with pytest.raises(AttributeError) as caught:
        td.assimilate(lambda x, t: x.copy() if t > 5 else x, MEMBERS, NOTHING_SEEN, td.ETKF())
    assert "begin it with x = np.asarray(x)" in caught.value.__notes__[0]


def test_a_clock_is_found_beside_a_long_record_in_a_namespace_and_in_an_iterator():
    state = argparse.Namespace(records=[{"rain": 0.0, "wind": 0.0} for _ in range(3000)], day=0)
    rows = csv.reader(["0"] * 50)

    def counting(x):
        state.day += 1
        return x + state.records[state.day]["rain"]

    with pytest.warns(UserWarning, match=r"changes model\.state\.day"):
        td.assimilate(counting, MEMBERS, NOTHING_SEEN, td.ETKF())
    with pytest.warns(UserWarning, match=r"takes the next value of model\.rows"):
        td.assimilate(lambda x: x + float(next(rows)[0]), MEMBERS, NOTHING_SEEN, td.ETKF())


def test_an_analyser_sees_inputs_that_are_filled_in_later():
    rain = np.zeros((3, 1))
    analyser = td.Analyser(td.ETKF(), lambda x, inputs: x + inputs, 1e-6, inputs=rain)
    analyser.analyse(MEMBERS, [0.0, 0.0])
    rain[2] = 1
    np.testing.assert_allclose(analyser.analyse(MEMBERS, [0.0, 0.0]).mean(0), -1, atol=1e-4)


def test_a_dose_that_a_trial_call_takes_is_said():
    def model(x, step):
        dose = doses.pop(step, 0.0)
        return np.copy(x) + dose

    doses = {0: 5.0, 7: 1.0}
    with pytest.warns(UserWarning, match=r"changes model\.doses when it is called"):
        td.assimilate(model, MEMBERS, NOTHING_SEEN, td.ETKF())


@pytest.mark.filterwarnings("error:model is given tensors")
def test_numpys_own_sort_has_one_meaning():
    def model(x, t):
        return np.sort(x) if t > 5 else x

    found = td.assimilate(model, MEMBERS, NOTHING_SEEN, td.ETKF()).ensemble[0]
    np.testing.assert_allclose(found, np.sort(MEMBERS))
