"""Labelled arguments are matched by name. The answer to compare with is that of plain arrays in the right order."""

import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import identity, random_covariance

import torchdarn as td
from torchdarn.store import checkpoints

RNG = np.random.default_rng(0)
SITES = ["north", "south", "east"]
MIXED = ["east", "north", "south"]
DAYS = pandas.date_range("2024-03-01", periods=6)
READINGS = pandas.DataFrame(RNG.normal(size=(6, 3)) + np.array([0, 10, 20]), DAYS, SITES)
MEMBERS = RNG.normal(size=(12, 3)) + np.array([0, 10, 20])
NUMBERS = pandas.Series([0.1, 2.0, 30.0], SITES)
MATRIX = pandas.DataFrame(random_covariance(RNG, 3), SITES, SITES)
TABLE = pandas.DataFrame(RNG.uniform(0.1, 3, (6, 3)), DAYS, SITES)
PLACES = pandas.DataFrame({"x": [0.0, 1.0, 2.0]}, SITES)
EACH_TIME = xarray.DataArray(
    np.stack([random_covariance(RNG, 3) for _ in DAYS]), {"time": DAYS, "site": SITES, "other": SITES}
)
TRACK = xarray.DataArray(RNG.uniform(0, 2, (6, 3, 1)), {"time": DAYS, "site": SITES}, ["time", "site", "axis"])

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("ignore:.*no geometry was given")]


def seen(readings=READINGS, operator=identity, **options):
    return td.Observations(readings, operator=operator, **{"noise": 1.0, "step_length": "1d"} | options)


def run(observations=None, start=MEMBERS, filter=None, model=identity, **options):
    filter = filter or td.LETKF(localization=0.7)
    return td.assimilate(model, start, observations or seen(), filter, backend="torch", **options)


def same(one, other):
    torch.testing.assert_close(one, other, rtol=1e-12, atol=1e-12, equal_nan=True)


@pytest.mark.parametrize(
    ("argument", "labelled", "plain"),
    [
        ("noise", NUMBERS[MIXED], NUMBERS.values),
        ("noise", NUMBERS[MIXED].to_dict(), NUMBERS.values),
        ("noise", NUMBERS[MIXED].to_xarray(), NUMBERS.values),
        ("noise", xarray.Dataset(NUMBERS[MIXED].to_dict()), NUMBERS.values),
        ("noise", {"west": 9.0} | NUMBERS.to_dict(), NUMBERS.values),
        ("noise", MATRIX.loc[MIXED, SITES[::-1]], MATRIX.values),
        ("noise", MATRIX.loc[MIXED, MIXED].reset_index(drop=True), MATRIX.values),
        ("noise", MATRIX.loc[MIXED, MIXED].to_dict(), MATRIX.values),
        ("noise", EACH_TIME.sel(time=DAYS[::-1], site=MIXED).transpose("site", "time", "other"), EACH_TIME.values),
        ("noise", td.Correlated(NUMBERS[MIXED], 1.0), td.Correlated(NUMBERS.values, 1.0)),
        ("variances", TABLE[MIXED][::-1], TABLE.values),
        ("variances", xarray.DataArray(TABLE[MIXED][::-1].T), TABLE.values),
        ("bias", NUMBERS[MIXED], NUMBERS.values),
        ("bias", pandas.DataFrame([NUMBERS, -NUMBERS])[MIXED].T, np.outer([1, -1], NUMBERS)),
        ("period", {"east": 1.0}, [None, None, 1.0]),
        ("period", pandas.Series({"east": 1.0, "north": None, "south": 2.0}), [None, 2.0, 1.0]),
        ("locations", PLACES.loc[MIXED], PLACES.values),
        ("locations", PLACES.loc[MIXED].T, PLACES.values),
        ("locations", PLACES.x[MIXED].to_dict(), PLACES.values),
        ("locations", TRACK.sel(time=DAYS[::-1], site=MIXED).transpose("axis", "site", "time"), TRACK.values),
        ("locations", TRACK[..., 0].to_pandas()[MIXED][::-1], TRACK.values),
        # Labels that name nothing leave the order as it is.
        ("noise", NUMBERS.reset_index(drop=True), NUMBERS.values),
        ("noise", NUMBERS.set_axis([7, 3, 5]), NUMBERS.values),
        ("variances", TABLE.add_suffix("_variance"), TABLE.values),
        ("variances", TABLE.reset_index(drop=True), TABLE.values),
    ],
)
def test_an_argument_of_the_sensors_is_matched_by_name(argument, labelled, plain):
    same(run(seen(**{argument: labelled})).mean, run(seen(**{argument: plain})).mean)


def test_labels_on_one_side_count_in_their_order():
    for noise in NUMBERS[MIXED], NUMBERS[MIXED].set_axis([2, 0, 1]):
        assert td.Observations([1], [[0.0, 0, 0]], identity, noise).noise.tolist() == [30.0, 0.1, 2.0]


def test_sensors_choose_the_columns_or_rename_them():
    chosen = seen(sensors=["east", "north"], noise=NUMBERS)
    assert chosen.values.tolist() == READINGS[["east", "north"]].values.tolist()
    assert chosen.noise.tolist() == [30.0, 0.1]
    renamed = seen(sensors=["a", "b", "c"], noise=NUMBERS[MIXED], bias={"c": 3, "a": 1, "b": 2})
    assert renamed.noise.tolist() == NUMBERS.tolist()
    assert renamed.bias.tolist() == [1, 2, 3]


def test_sensors_may_be_numbered_stations():
    stations = seen(READINGS.set_axis([1012, 1007, 3], axis=1), noise=pandas.Series({3: 3.0, 1007: 2.0, 1012: 1.0}))
    assert stations.noise.tolist() == [1.0, 2.0, 3.0]


def test_a_longitude_before_the_latitude_is_known_by_its_name():
    places = pandas.DataFrame({"lon": [0.0, 10, 20], "lat": [50.0, 51, 52]}, SITES)
    options = {"geometry": td.Geometry.sphere(places.lat, places.lon), "filter": td.LETKF(localization=500.0)}
    same(run(seen(locations=places), **options).mean, run(seen(locations=places.values[:, ::-1]), **options).mean)


def test_a_labelled_mask_withholds_by_name():
    same(run(withhold=(NUMBERS > 10)[MIXED]).mean, run(withhold=2).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": NUMBERS.rename({"east": "west"})}, "noise lacks 'east' and has the unknown 'west'; the sensors are"),
        ({"noise": NUMBERS.set_axis(["a", "b", "c"]).to_dict()}, "noise lacks 'north', 'south', 'east'"),
        ({"noise": pandas.concat([NUMBERS, NUMBERS[:1]])}, "noise has 'north' more than once"),
        ({"bias": {"north": 1.0}}, "bias lacks 'south', 'east'"),
        ({"period": {"eats": 360}}, "period has the unknown 'eats'"),
        ({"variances": TABLE.drop(DAYS[2])}, "variances has no row for 2024-03-03"),
        ({"variances": TABLE.shift(1, freq="D")}, "variances has no row for 2024-03-01"),
        ({"variances": TABLE[MIXED].add_suffix("_variance")}, "variances lacks 'north'"),
        ({"sensors": ["south", "north", "west"]}, "sensors has 'south', 'north' at another place"),
        ({"readings": pandas.DataFrame(READINGS.values, DAYS), "noise": NUMBERS.to_dict()}, "noise lacks '0'"),
    ],
)
def test_labels_that_do_not_match_are_refused_by_name(options, message):
    with pytest.raises(td.InputError, match=message):
        seen(**options)


STATE = ["level", "flow", "heat"]
PARAMETERS = ["rate", "gain"]
ENSEMBLE = pandas.DataFrame(np.c_[MEMBERS, RNG.uniform(0.5, 1, (12, 2))], columns=STATE + PARAMETERS)
SHUFFLED = ENSEMBLE[["gain", "heat", "rate", "level", "flow"]]
NOISE = pandas.Series([0.1, 2.0, 0.5], STATE)
TRUTH = READINGS.set_axis(STATE, axis=1)


def drain(x, parameters):
    return parameters[..., :1] * x + parameters[..., 1:]


def estimate(start=ENSEMBLE, **options):
    result = run(start=start, model=drain, **{"parameters": PARAMETERS, "filter": td.ETKF()} | options)
    return [result.mean, result.rmse]


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        ({"start": SHUFFLED, "variables": STATE}, {}),
        ({"start": SHUFFLED, "variables": STATE + PARAMETERS, "parameters": 2}, {}),
        ({"start": ENSEMBLE[["gain", "level", "rate", "flow", "heat"]]}, {}),
        ({"start": SHUFFLED.to_dict("list"), "variables": STATE}, {}),
        ({"start": xarray.DataArray(SHUFFLED, dims=["member", "name"]).T, "variables": STATE}, {}),
        ({"variables": ["a", "b", "c"], "parameters": ["k", "g"]}, {}),
        ({"model_noise": NOISE[::-1]}, {"model_noise": NOISE.values}),
        (
            {"model_noise": NOISE[::-1].to_dict(), "start": ENSEMBLE.values, "variables": STATE},
            {"model_noise": NOISE.values},
        ),
        ({"model_noise": {"gain": 0.2, "rate": 0} | NOISE.to_dict()}, {"model_noise": [*NOISE, 0, 0.2]}),
        (
            {"model_noise": MATRIX.set_axis(STATE).set_axis(STATE, axis=1).iloc[::-1, ::-1]},
            {"model_noise": MATRIX.values},
        ),
        ({"model_noise": td.Correlated(NOISE[::-1], 1.0)}, {"model_noise": td.Correlated(NOISE.values, 1.0)}),
        ({"parameter_noise": {"gain": 0.2, "rate": 0.0}}, {"parameter_noise": [0.0, 0.2]}),
        ({"truth": TRUTH.iloc[::-1, ::-1]}, {"truth": TRUTH.values}),
        ({"truth": xarray.DataArray(TRUTH.iloc[::-1, ::-1].T)}, {"truth": TRUTH.values}),
        ({"truth": pandas.concat([TRUTH.shift(-6, freq="D") + 1, TRUTH])}, {"truth": TRUTH.values}),
        (
            {
                "filter": td.ETKF(
                    bounds=({"rate": 0.4}, pandas.Series({"gain": 1.1, "flow": 10.0})), transform={"rate": True}
                )
            },
            {
                "filter": td.ETKF(
                    bounds=([None] * 3 + [0.4, None], [None, 10, None, None, 1.1]), transform=[0, 0, 0, 1, 0]
                )
            },
        ),
        (
            {"filter": td.ETKF(beta=0.1, guard=td.Guard(covariance=SHUFFLED.var()))},
            {"filter": td.ETKF(beta=0.1, guard=td.Guard(covariance=ENSEMBLE.var().values))},
        ),
    ],
)
def test_an_argument_of_the_variables_is_matched_by_name(labelled, plain):
    same(estimate(**labelled), estimate(ENSEMBLE.values, **plain))


def test_a_noise_that_is_a_function_of_the_interval_is_matched_by_name():
    times = td.Observations([0.5, 2.0], READINGS.values[:2], identity, 1.0, irregular=True)
    found = run(times, ENSEMBLE[STATE], model_noise=lambda dt: dt * NOISE[::-1])
    same(found.mean, run(times, model_noise=NOISE.values).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_noise": NOISE.rename({"heat": "cold"})}, "model_noise lacks 'heat' and has the unknown 'cold'"),
        ({"variables": ["flow", "level", "cold"]}, "variables has 'flow', 'level' at another place"),
        ({"parameters": ["gain", "loss"]}, "list the parameters in that order"),
        ({"filter": td.ETKF(bounds=({"rtae": 0}, None))}, "bounds has the unknown 'rtae'"),
        ({"truth": TRUTH.drop(DAYS[3])}, "truth has no row for 2024-03-04"),
    ],
)
def test_variables_that_do_not_match_are_refused_by_name(options, message):
    with pytest.raises(td.InputError, match=message):
        estimate(**options)


@pytest.fixture(scope="module")
def first_days():
    """A run of a filter that remembers something of each sensor."""
    return run(seen(READINGS[:3], noise=NUMBERS), filter=td.GuardedMAP(), model=lambda x: x + 0.3 * x.sin())


def go_on(start, readings, **options):
    options = {"noise": NUMBERS} | options
    return run(seen(readings, **options), start, td.GuardedMAP(), lambda x: x + 0.3 * x.sin())


def test_going_on_takes_the_sensors_in_any_order_or_only_some(first_days):
    later = READINGS[3:]
    same(go_on(first_days, later[MIXED]).mean, go_on(first_days, later).mean)
    fewer = go_on(first_days, later[["east", "north"]])
    same(fewer.mean, go_on(first_days, later.assign(south=np.nan)).mean)
    assert fewer.to_xarray().sensor.values.tolist() == SITES


@pytest.mark.parametrize("columns", [[2, 0, 1], [2, 0]])
def test_going_on_keeps_an_order_that_the_operator_has_changed_to(first_days, columns):
    padded = READINGS[3:].iloc[:, columns].reindex(columns=SITES)
    wanted = go_on(first_days, padded)
    found = go_on(first_days, READINGS[3:].iloc[:, columns], operator=lambda x: x[..., columns])
    torch.testing.assert_close(found.mean, wanted.mean)
    memories = [vars(result)["_ending"].state["memory.noise_sums"] for result in (found, wanted)]
    torch.testing.assert_close(*memories, rtol=1e-3, atol=0)  # its square root depends a little on the order


def test_going_on_says_what_it_cannot_know(first_days):
    later = READINGS[3:]
    with pytest.raises(td.InputError, match="unknown in which of these orders noise is meant"):
        go_on(first_days, later[MIXED], noise=[1.0, 2.0, 3.0])
    with pytest.raises(td.InputError, match="the new observations have 'west'"):
        go_on(first_days, later[MIXED].rename(columns={"south": "west"}), noise=1.0)
    with pytest.warns(UserWarning, match="taken to be in the new order"):
        go_on(first_days, later[MIXED], operator=lambda x: x[..., [2, 0, 1]] + 1)
    with pytest.raises(td.InputError, match="variables has another order"):
        run(seen(later), run(seen(READINGS[:3]), variables=STATE), variables=STATE[::-1])


def test_a_folder_knows_its_sensors_and_one_of_an_earlier_release_says_that_it_does_not(tmp_path, capsys):
    wanted = run().mean[:, 3:]
    run(seen(READINGS[:3]), logdir=tmp_path)
    same(run(seen(READINGS[3:][MIXED]), tmp_path).mean, wanted)
    tensors, facts = checkpoints.load(tmp_path / "result.safetensors")
    tensors = {name: tensor for name, tensor in tensors.items() if not name.startswith("sensors.")}
    facts = {name: facts[name] for name in ("filter", "variables", "origin", "step", "kernels")}
    checkpoints.save(tmp_path / "result.safetensors", tensors, facts)
    same(run(seen(READINGS[3:]), tmp_path).mean, wanted)
    assert "step_length cannot be checked" in capsys.readouterr().err


def test_an_analyser_keeps_the_names_from_call_to_call_and_in_its_checkpoint(tmp_path):
    plain = td.Analyser(td.ETKF(), identity, NUMBERS.values)
    named = td.Analyser(td.ETKF(), identity, NUMBERS[MIXED])
    members = pandas.DataFrame(MEMBERS, columns=STATE)
    calls = [READINGS.iloc[0], READINGS.iloc[1][MIXED], {"east": 19.0}, READINGS.iloc[3][MIXED].to_xarray()]
    for call, values in enumerate(calls):
        in_order = pandas.Series(values.to_series() if call == 3 else values).reindex(SITES).values
        wanted = plain.analyse(MEMBERS, in_order)
        turn = -1 if call else 1
        np.testing.assert_allclose(named.analyse(members.iloc[:, ::turn], values)[:, ::turn], wanted)
        named.save(tmp_path / "state")
        named = td.Analyser(td.ETKF(), identity, NUMBERS[MIXED])
        named.load(tmp_path / "state")
    with pytest.raises(td.InputError, match="values has the unknown 'west'"):
        named.analyse(members, {"west": 1.0})
    with pytest.raises(td.InputError, match="which of these orders noise"):
        named.analyse(members, READINGS.iloc[1][MIXED], noise=[1.0, 2.0, 3.0])


def test_a_folder_is_known_by_the_values_of_labelled_arguments(tmp_path):
    def bounded(upper, noise=NOISE):
        filter = td.ETKF(bounds=(None, upper))
        return run(start=ENSEMBLE[STATE], filter=filter, model_noise=noise, logdir=tmp_path).mean

    same(bounded({"flow": 10.0}), bounded(pandas.Series({"flow": 10.0}), NOISE[::-1]))
    for arguments in [{"heat": 10.0}], [{"flow": 10.0}, 2 * NOISE]:
        with pytest.raises(td.InputError, match="holds a run with"):
            bounded(*arguments)


def test_a_fit_takes_the_ensembles_columns_by_name():
    options = {"max_rounds": 1, "progress": False, "backend": "torch"}
    named = td.fit(identity, ENSEMBLE[STATE[::-1]], seen(), td.ETKF(), NOISE[::-1], variables=STATE, **options)
    assert named.log_likelihood == td.fit(identity, MEMBERS, seen(), td.ETKF(), NOISE.values, **options).log_likelihood
