"""No filter's result depends on the order of a labelled axis, on the zone or the calendar, or on the units.

Each example is compared with one run on plain arrays, in units of 1, with steps in place of dates. The example is cut
in two pieces, of which the second goes on from the first with its labels in yet another order.
"""

from functools import cache

import numpy as np
import pandas
import pytest
import scipy.linalg
import torch
import xarray
from helpers import FILTERS
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.observations.probing import is_straight

# The paper's filter starts γ at trace(H P Hᵀ) / trace R (Luo and Hoteit 2014), which adds the variances of different
# sensors. So it allows only one unit for all of them.
ONE_UNIT_OF_SENSORS = {"ietkf_rn", "ietkf_rn_jacrev"}
# The inversion is the solution of H x = y with the least norm (Luo and Hoteit 2012), which adds different variables.
ONE_UNIT_OF_VARIABLES = {"inversion_rn"}
# These draw, taper or take in turn the whitened readings, so their numbers depend on which root of a full R is taken.
# It is the symmetric one, as in released versions, unless the variances are over 1,000 times apart. That root is the
# same only if any two sensors have equal variances or are that far apart. With a diagonal R any units will do.
SYMMETRIC_ROOT = {
    "enkf",
    "denkf",
    "letkf",
    "letkf_adaptive",
    "eakf",
    "eakf_adaptive",
    "rhf",
    "ienks_local",
    "lm_enrml",
    "particle",
}
# An additive inflation is one variance for all variables, which the user gives in their unit.
MAKERS = FILTERS | {"eakf": lambda: td.EAKF(localization=2)}
# A few thousand roundings in float32. In float64 the iterations and differences lose more digits than that.
TOLERANCES = {torch.float64: 1e-10, torch.float32: 3e-4}

VARIABLES = ["level", "flow", "heat", "salt"]
SENSORS = ["north", "south", "east"]
INPUTS = ["rain", "sun"]
RNG = np.random.default_rng(0)
MEMBERS = RNG.normal(size=(10, 4))
WEATHER = RNG.normal(size=(7, 2))  # it starts two steps before the run
BIAS = RNG.normal(size=3)
READINGS = RNG.normal(size=(4, 3))
READINGS[1, 0] = READINGS[3, 1:] = np.nan
CORRELATIONS = np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]])
MODEL_NOISE = np.array([0.02, 0.05, 0.1, 0.03])
# Those in a zone cross a change of clock, and the others the end of February.
CLOCKS = [
    (pandas.date_range("2024-03-28", periods=7, tz="Europe/London"), "1d"),
    (pandas.date_range("2024-01-01", periods=7, freq="MS", tz="Australia/Sydney"), "1month"),
    (pandas.date_range("2024-11-02 22:00", periods=7, freq="h", tz="America/New_York"), "1h"),
    (pandas.date_range("2024-02-25", periods=7), "1d"),
    (xarray.date_range("2024-02-25", periods=7, calendar="noleap", use_cftime=True), "1d"),
    (xarray.date_range("0850-02-26", periods=7, calendar="360_day", use_cftime=True), "1d"),
    (pandas.Index(range(1871, 1878)), 1),
]


def functions(name, of_variables, of_sensors, dtype):
    """The model and the operator, for a state and readings in these units."""
    of_variables = torch.tensor(of_variables, dtype=dtype)
    of_sensors = torch.tensor(of_sensors, dtype=dtype)
    curvature = 0 if name in ("linear_rn", "inversion_rn") else 0.1

    def model(x, inputs):
        x = x / of_variables
        return of_variables * (0.9 * x.roll(1, -1) + 0.3 * x.sin() + 0.2 * inputs[..., :1] - 0.1 * inputs[..., 1:])

    def operator(x):
        x = (x / of_variables)[..., :3]
        return of_sensors * (x + curvature * x**2 if curvature else x)

    return model, operator


def noises(name, is_full):
    deviations = np.full(3, 0.6) if name in SYMMETRIC_ROOT and is_full else np.array([0.6, 0.3, 1.1])
    of_readings = np.outer(deviations, deviations) * CORRELATIONS if is_full else deviations**2
    return of_readings, 0 * MODEL_NOISE if name == "ienks" else MODEL_NOISE


@cache
def plain_run(name, is_full, dtype, backend):
    model, operator = functions(name, np.ones(4), np.ones(3), dtype)
    noise, model_noise = noises(name, is_full)
    readings = td.Observations(range(1, 5), READINGS, operator, noise, bias=BIAS)
    members = torch.tensor(MEMBERS, dtype=dtype)
    result = td.assimilate(model, members, readings, MAKERS[name](), model_noise, inputs=WEATHER[2:], backend=backend)
    return torch.stack([result.mean, result.spread]).numpy()


def labelled_run(name, is_full, dtype, backend, of_variables, of_sensors, clock, rng):
    def shuffled(labelled):
        for axis, length in enumerate(labelled.shape):
            labelled = labelled.take(rng.permutation(length), axis=axis)
        return labelled

    def in_any_zone(frame):
        is_zoned = getattr(frame.index, "tz", None) is not None
        return frame.tz_convert(str(rng.choice(["UTC", "Asia/Kathmandu", "Pacific/Auckland"]))) if is_zoned else frame

    times, step_length = clock
    model, operator = functions(name, of_variables, of_sensors, dtype)
    noise, model_noise = noises(name, is_full)
    if is_full:
        noise = pandas.DataFrame(noise * np.outer(of_sensors, of_sensors), SENSORS, SENSORS)
    else:
        noise = pandas.Series(noise * of_sensors**2, SENSORS)
    readings = pandas.DataFrame(READINGS * of_sensors, times[3:], SENSORS)
    weather = pandas.DataFrame(WEATHER, times, INPUTS)
    members = torch.tensor(MEMBERS * of_variables, dtype=dtype).numpy()
    result = xarray.DataArray(members, {"name": VARIABLES}, ["member", "name"])[:, rng.permutation(4)].T
    # The first piece says in which order the functions take their sensors and inputs.
    pieces = [
        (shuffled(readings[:2]), {"sensors": SENSORS, "start": times[2]}, shuffled(weather[:4])[INPUTS]),
        (in_any_zone(shuffled(readings[2:].dropna(axis=1, how="all"))), {}, shuffled(weather[4:])),
    ]
    found = []
    for values, options, inputs in pieces:
        if step_length == 1:  # numbers always need a start
            options = options | {"start": times[2]}
        bias = shuffled(pandas.Series(BIAS * of_sensors, SENSORS)).to_dict()
        result = td.assimilate(
            model,
            result,
            td.Observations(values, None, operator, shuffled(noise), bias=bias, step_length=step_length, **options),
            MAKERS[name](),
            shuffled(pandas.Series(model_noise * of_variables**2, VARIABLES)),
            variables=VARIABLES,
            inputs=in_any_zone(inputs),
            backend=backend,
        )
        found.append(torch.stack([result.mean, result.spread]).numpy() / of_variables)
    return np.concatenate(found, axis=2)


def check(name, backend, dtypes, variable_powers, sensor_powers, is_full, clock, seed):
    variable_powers = np.array(variable_powers, float)
    sensor_powers = np.array(sensor_powers, float)
    if name in ONE_UNIT_OF_VARIABLES:
        variable_powers[:] = variable_powers[0]
    if name in ONE_UNIT_OF_SENSORS:
        sensor_powers[:] = sensor_powers[0]
    if name in SYMMETRIC_ROOT and is_full:
        sensor_powers = 2 * np.round(sensor_powers / 2)
    for dtype in dtypes:
        units = 10**variable_powers, 10**sensor_powers
        found = labelled_run(name, is_full, dtype, backend, *units, CLOCKS[clock], np.random.default_rng(seed))
        wanted = plain_run(name, is_full, dtype, backend)
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(found, wanted, rtol=0, atol=TOLERANCES[dtype])


def powers(count):
    return st.lists(st.floats(-12, 12), min_size=count, max_size=count)


CASES = st.fixed_dictionaries(
    {
        "variable_powers": powers(4),
        "sensor_powers": powers(3),
        "is_full": st.sampled_from([True, True, False]),
        "clock": st.sampled_from(range(len(CLOCKS))),
        "seed": st.integers(0, 1000),
    }
)
TINY = {"variable_powers": [-12] * 4, "sensor_powers": [-12] * 3, "is_full": True, "clock": 1, "seed": 1}
MIXED = {"variable_powers": [12, -12, 3, -7], "sensor_powers": [-12, 12, 11], "is_full": True, "clock": 5, "seed": 2}


@pytest.mark.parametrize("name", MAKERS)
@settings(max_examples=2)
@example(MIXED)
@example(TINY)
@given(case=CASES)
def test_order_zone_calendar_and_units_do_not_matter(name, case):
    check(name, "torch", list(TOLERANCES), **case)


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKERS)
@settings(max_examples=12)
@example(TINY | {"is_full": False})
@example(MIXED | {"is_full": False})
@given(case=CASES)
def test_nor_do_they_in_the_kernels_and_in_many_more_cases(name, case):
    check(name, "auto", list(TOLERANCES), **case)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e-4), (np.float64, 1e-9), (np.float64, 1e12)])
def test_a_full_noise_with_a_gap_gives_the_kalman_filters_analysis_and_likelihood(dtype, unit):
    noise = 0.1 * CORRELATIONS
    present = [0, 2]
    readings = td.Observations([0], unit * np.array([[0.5, np.nan, -1.0]]), lambda x: x, unit**2 * noise)
    result = td.assimilate(lambda x: x, (unit * MEMBERS[:, :3]).astype(dtype), readings, td.ETKF(), backend="torch")
    prior = np.cov(MEMBERS[:, :3].T)
    spread = (prior + noise)[np.ix_(present, present)]
    innovation = np.array([0.5, -1.0]) - MEMBERS[:, present].mean(0)
    weights = np.linalg.solve(spread, innovation)
    assert result.mean[0, 0].numpy() / unit == pytest.approx(MEMBERS[:, :3].mean(0) + prior[:, present] @ weights, 1e-4)
    density = -(innovation @ weights + np.linalg.slogdet(2 * np.pi * unit**2 * spread)[1]) / 2
    assert result.log_likelihood.item() == pytest.approx(density, 1e-5)


def test_a_curved_sensor_in_a_small_unit_is_not_taken_for_a_straight_one():
    members = torch.tensor(MEMBERS)
    assert not is_straight(lambda x: torch.stack([1e12 * x[..., 0], 1e-12 * x[..., 1] ** 2], -1), members)
    assert is_straight(lambda x: torch.stack([1e12 * x[..., 0], 1e-12 * x[..., 1] / 3], -1), members)


def test_a_sensor_is_placed_alike_in_any_unit():
    def analysis(unit):
        readings = td.Observations([0], [2.0], lambda x: x[..., :1] / unit + 0.1 * (x[..., 1:2] / unit) ** 2, 1.0)
        return td.assimilate(lambda x: x, unit * MEMBERS, readings, td.LETKF(localization=0.7), backend="torch").mean

    torch.testing.assert_close(analysis(1e-12) / 1e-12, analysis(1.0))


def test_a_transformed_variable_may_be_tiny_in_float32():
    def analysis(unit):
        members = torch.tensor(unit * np.exp(MEMBERS[:, :1]), dtype=torch.float32)
        readings = td.Observations([0], [2 * unit], lambda x: x, unit**2)
        return td.assimilate(lambda x: x, members, readings, td.ETKF(bounds=(0, None), transform=True)).mean / unit

    assert analysis(1e-12).item() == pytest.approx(analysis(1.0).item(), 1e-4)


@pytest.mark.parametrize(
    ("block", "message"), [([[1, 0.9], [0.1, 1]], "symmetric"), ([[1, 2], [2, 1]], "semi-definite")]
)
def test_a_fault_of_the_noise_does_not_hide_in_small_units(block, message):
    noise = scipy.linalg.block_diag(1.0, 1e-20 * np.array(block))
    with pytest.raises(td.InputError, match=message):
        td.Observations([0], [[0.0, 0.0, 0.0]], lambda x: x, noise)


def test_an_inversion_that_is_unique_does_not_depend_on_the_variables_units():
    def analysis(units):
        readings = td.Observations([0], [[9.0, -9.0]], lambda x: x / torch.tensor(units), 0.1)
        return td.assimilate(lambda x: x, MEMBERS[:, :2] * units, readings, td.InversionRN(beta=0.1)).mean / units

    torch.testing.assert_close(analysis(np.array([1e-12, 1e12])), analysis(np.ones(2)))
