"""Names and dates in other places and spellings than an index has them: they are matched, or the run says so."""

import warnings

import numpy as np
import pandas
import pytest
import xarray
from helpers import identity

import torchdarn as td

DAYS = pandas.date_range("2024-03-01", periods=6, name="time")
DIGITS = DAYS.strftime("%Y%m%d").astype(int)
RAIN = pandas.DataFrame({"rain": [100.0, 200, 1, 2, 3, 4]}, DAYS)
BARE = RAIN.reset_index(drop=True)
SPREAD = np.array([-1.0, 1.0])
PLANE = xarray.DataArray(
    SPREAD[:, None, None] + 10.0 * np.arange(4) + np.zeros((2, 1)),
    {"lat": [50, 51], "lon": range(4)},
    ["member", "lat", "lon"],
)
SEA = xarray.Dataset({"T": PLANE, "S": PLANE + 100})
STATIONS = pandas.DataFrame({"lat": 50.5, "lon": [3.0, 0.0]}, ["east", "west"])
TABLE = STATIONS.rename_axis("Name").reset_index()

pytestmark = [pytest.mark.usefixtures("no_pictures"), pytest.mark.filterwarnings("error:.*(position|order|dates)")]


def run(start, observations, model=identity, **options):
    return td.assimilate(model, start, observations, td.ETKF(), backend="torch", **options)


def unread(sensors, step=1, operator=identity, **options):
    values = pandas.DataFrame(np.nan, [step], sensors)
    return td.Observations(values, operator=operator, **{"noise": 1.0} | options)


def predicted(locations, sensors=("west", "east"), start=PLANE, step=1, field=None):
    result = run(start, unread(sensors, step, td.Interpolation(field=field), locations=locations))
    return result, result.to_xarray().predicted_mean.squeeze().to_series().round(9).to_dict()


def rain_summed(inputs, times=DAYS[2:5], step_length="1d", column=0, **options):
    values = pandas.Series(np.nan, times)
    observations = td.Observations(values, operator=identity, noise=1.0, step_length=step_length, **options)
    result = run(SPREAD[:, None], observations, lambda x, inputs: x + inputs[..., column, None], inputs=inputs)
    return round(result.mean[0, -1].item(), 9)


@pytest.mark.parametrize(
    "locations",
    [
        TABLE,
        TABLE.assign(owner="us", number=[7, 8]).set_index("number"),
        TABLE.assign(Name=["East ", "WEST"]),
        TABLE.assign(river="Aare").set_index(["river", "Name"]),
        TABLE.to_dict("list"),
        TABLE.to_xarray(),
        TABLE.to_xarray().set_coords("Name").drop_vars("index"),
        xarray.DataArray(
            STATIONS.values, {"Name": ("row", TABLE.Name.tolist()), "axis": ["lat", "lon"]}, ["row", "axis"]
        ),
    ],
)
def test_stations_are_found_by_whatever_has_their_names(locations):
    assert predicted(locations)[1] == {"west": 0, "east": 30}


@pytest.mark.parametrize("numbers", [[1594440, 1646500], [1594440.0, 1646500.0], ["1594440", "1646500.0"]])
def test_numbers_name_sensors_in_any_spelling(numbers):
    sensors = ["01646500", "01594440"]
    assert unread(sensors, noise=pandas.Series([100.0, 1.0], numbers)).noise.tolist() == [1, 100]
    for locations in STATIONS.set_axis(numbers), TABLE.assign(Name=numbers):
        assert predicted(locations, sensors)[1] == {"01646500": 0, "01594440": 30}


def test_coordinates_are_no_names():
    assert predicted(pandas.DataFrame({"lat": 50.5, "lon": [2, 1]}), [1, 2])[1] == {"1": 20, "2": 10}


def test_names_that_differ_only_in_case_or_look_made_up_stay_apart():
    for sensors in ["k", "K"], ["p1", "p2"]:
        assert unread(sensors, noise=pandas.Series([2.0, 1.0], sensors[::-1])).noise.tolist() == [1, 2]


def test_labels_that_name_nothing_count_by_position_with_a_warning():
    for labels in [7, 5], ["a", "b"]:
        with pytest.warns(UserWarning, match="noise is labelled .* taken by position"):
            assert unread(["west", "east"], noise=pandas.Series([2.0, 1.0], labels)).noise.tolist() == [2, 1]
    for locations in TABLE.assign(Name=["a", "b"]), STATIONS.set_axis([7, 5]):
        with pytest.warns(UserWarning, match="locations is labelled .* taken by position"):
            assert predicted(locations)[1] == {"west": 30, "east": 0}


def test_labels_that_speak_against_the_position_are_refused():
    with pytest.raises(td.InputError, match="locations lacks 'west'"):
        predicted(TABLE.assign(Name=["east", "north"]))
    with pytest.raises(td.InputError, match="in different orders"):
        predicted(TABLE.assign(neighbour=["west", "east"]))
    with pytest.raises(td.InputError, match="noise lacks"):
        unread(["west", "east"], noise=pandas.Series([2.0, 1.0], ["East error", "West error"]))


@pytest.mark.parametrize(
    "inputs",
    [
        RAIN.set_axis(DIGITS),
        RAIN.set_axis(DAYS.strftime("%d/%m/%Y")),
        RAIN.set_axis(DAYS.strftime("%m/%d/%Y")),
        pandas.concat({"Bern": RAIN}),
        RAIN.set_axis(pandas.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day], names=[None] * 3)),
        RAIN.to_xarray().assign_coords(time=("time", range(6), {"units": "days since 2024-03-01"})),
        RAIN.reset_index().to_xarray(),
        RAIN.reset_index().to_xarray().set_coords("time"),
        xarray.DataArray(RAIN.values.T, {"time": ("row", DAYS)}, ["input", "row"]),
        RAIN.reset_index().to_xarray().set_coords("time").expand_dims(member=2),
    ],
)
def test_inputs_are_matched_by_dates_in_any_label(inputs):
    assert rain_summed(inputs) == 1 + 2
    with pytest.raises(td.InputError, match="no row for 2024-03-10"):
        rain_summed(inputs, DAYS[2:5] + pandas.Timedelta(days=7))


@pytest.mark.parametrize(
    "columns",
    [
        {"MESS_DATUM": DIGITS},
        {"day": DAYS.day, "month": DAYS.month, "year": DAYS.year},
        {"Jahr": DAYS.year, "Monat": DAYS.month, "Tag": DAYS.day},
    ],
)
def test_columns_of_dates_match_the_rows_and_are_no_forcing(columns, tmp_path):
    inputs = pandas.DataFrame(columns).join(BARE)
    with pytest.warns(UserWarning, match="the model gets only 'rain'"):
        assert rain_summed(inputs) == 1 + 2
    inputs.to_csv(tmp_path / "rain.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the file reader knows some of these columns itself
        assert rain_summed(tmp_path / "rain.csv") == 1 + 2


def test_a_file_without_a_heading_is_matched_by_its_dates(tmp_path):
    pandas.DataFrame({"when": DIGITS}).join(BARE).to_csv(tmp_path / "rain.csv", index=False, header=False)
    with pytest.warns(UserWarning, match="the model gets only '#1'"):
        assert rain_summed(tmp_path / "rain.csv") == 1 + 2


def test_a_table_in_the_steps_order_keeps_its_columns():
    with pytest.warns(UserWarning, match="the model gets that among its inputs"):
        assert rain_summed(pandas.DataFrame({"when": DIGITS}).join(BARE), DAYS[:3], column=1) == 100 + 200


def test_a_day_a_month_or_a_year_stands_for_the_step_in_it():
    assert rain_summed(RAIN.set_axis(DIGITS), DAYS[2:5] + pandas.Timedelta(hours=18)) == 1 + 2
    months = pandas.date_range("2023-11-30", periods=6, freq="ME")
    assert rain_summed(RAIN.set_axis(months.strftime("%Y-%m")), months[2:5], "1month") == 1 + 2
    with pytest.warns(UserWarning, match="the model gets only 'rain'"):
        assert rain_summed(BARE.assign(year=range(1990, 1996)), [1992, 1993, 1994], 1, start=1992) == 1 + 2


@pytest.mark.parametrize(
    "inputs",
    [
        RAIN.set_axis(DAYS.day_of_year),
        RAIN.set_axis(list("abcdef")),
        RAIN.set_axis(pandas.MultiIndex.from_product([["a", "b"], range(3)])),
        BARE.assign(doy=DAYS.day_of_year),
        BARE.assign(when=20240301),
        BARE.assign(year=2024, doy=range(1, 7)),
        BARE.assign(serial=45352 + np.arange(6)),
    ],
)
def test_inputs_whose_dates_are_unknown_count_in_their_order_with_a_warning(inputs):
    with pytest.warns(UserWarning, match="taken in their order"):
        assert rain_summed(inputs) == 100 + 200


def test_inputs_without_labels_or_with_an_index_of_dates_draw_no_warning():
    assert rain_summed(BARE) == 100 + 200
    assert rain_summed(RAIN.assign(year=DAYS.year, month=DAYS.month), column=2) == 3 + 3


def test_variances_truth_and_tracks_are_matched_by_dates_as_text():
    def variances(labels, values=RAIN, **options):
        given = RAIN.set_axis(labels)[::-1]
        return td.Observations(values=values, operator=identity, variances=given, **options).variances.ravel().tolist()

    text = DAYS.strftime("%d/%m/%Y")
    assert variances(text, step_length="1d") == RAIN.rain.tolist()
    assert variances(text, RAIN.set_axis(text), steps=range(6)) == RAIN.rain.tolist()
    with pytest.warns(UserWarning, match="rows of variances .* taken in their order"):
        assert variances(list("abcdef"), step_length="1d") == RAIN.rain.tolist()[::-1]
    backwards = RAIN.set_axis(text)[::-1]
    seen = td.Observations(RAIN * np.nan, operator=identity, noise=1.0, step_length="1d", locations=backwards)
    assert np.ravel(seen.locations).tolist() == RAIN.rain.tolist()
    seen = td.Observations(RAIN * np.nan, operator=identity, noise=1.0, step_length="1d")
    assert run(SPREAD[:, None], seen, truth=backwards).rmse.ravel().tolist() == pytest.approx(RAIN.rain.tolist())


@pytest.mark.parametrize("field", [{"east": "S", "west": "T"}, pandas.Series({"east": "S", "west": "T", "other": "T"})])
def test_fields_are_matched_to_the_sensors_by_name(field):
    first, values = predicted(STATIONS, start=SEA, field=field)
    assert values == {"west": 0, "east": 130}
    assert predicted(STATIONS, ["east", "west"], first, 2, field)[1] == values
    with pytest.raises(td.InputError, match="field lacks 'north'"):
        predicted(STATIONS.rename({"east": "north"}), ["west", "north"], SEA, field=field)


def test_going_on_with_reordered_sensors_keeps_their_fields():
    first, values = predicted(STATIONS, start=SEA, field=["T", "S"])
    for field in ["T", "S"], ["S", "T"]:
        assert predicted(STATIONS, ["east", "west"], first, 2, field)[1] == values
    with pytest.warns(UserWarning, match="taken to be in the new order"):
        predicted(STATIONS.assign(lon=[2.0, 1.0]), ["east", "west"], first, 2, ["T", "S"])


@pytest.mark.parametrize("variables", [[True, True, False], {"a": 0}, [0.0, 1.0]])
def test_variables_of_an_interpolation_must_be_places(variables):
    with pytest.raises(td.InputError, match="as whole numbers"):
        td.Interpolation(td.Geometry.ring(3), variables)


def test_going_on_matches_other_spellings_and_warns_of_other_names():
    first = run(SPREAD[:, None] + [0, 10], unread(["north", "south"]))
    later = run(first, unread(["South", "North "], 2)).to_xarray().predicted_mean.squeeze()
    assert later.to_series().round(9).to_dict() == {"North ": 0, "South": 10}
    with pytest.warns(UserWarning, match="were 'north', 'south', so they are taken by position"):
        run(first, unread(["sued", "nord"], 2))


def test_an_analyser_matches_names_that_are_spelled_otherwise():
    members = np.random.default_rng(0).normal(size=(20, 2))
    analyser = td.Analyser(td.ETKF(), lambda x: x, 1e-8)
    analyser.analyse(members, {"north": 0.0, "south": 0.0})
    np.testing.assert_allclose(analyser.analyse(members, {"South": 2.0, "North": 1.0}).mean(0), [1, 2], atol=1e-5)


def test_plain_dates_that_go_to_the_evening_before_are_said():
    def call(hour):
        rain = pandas.DataFrame({"rain": np.arange(1.0, 11)}, pandas.date_range("2024-03-01", periods=10))
        values = pandas.Series(0.0, pandas.date_range(f"2024-03-03 {hour}:00", periods=2))
        seen = td.Observations(values, operator=lambda x, inputs: x + inputs, noise=1.0, step_length="1d")
        return td.assimilate(lambda x: x, [[-1.0], [1.0]], seen, td.ETKF(), inputs=rain).predicted_mean[0, 0, 0]

    with pytest.warns(UserWarning, match="each row goes to the step of the day before"):
        assert call(18) == 4
    with warnings.catch_warnings(action="error"):
        assert call(9) == 3


def test_a_start_in_utc_beside_times_without_a_zone_is_said(tmp_path):
    (tmp_path / "a.csv").write_text("time,a\n2024-01-13 11:00,0\n2024-01-13 12:00,1\n")
    with pytest.warns(UserWarning, match="name no zone, so they are taken as UTC"):
        td.read_observations(tmp_path / "a.csv", lambda x: x, 1.0, step_length="1h", start="2024-01-13T10:00Z")
