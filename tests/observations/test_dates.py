"""Times are matched by date, in any calendar or zone. The model copies its input, so the state shows the row used."""

import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import identity

import torchdarn as td

MEMBERS = [[0.0], [1.0], [2.0]]
# Each has twelve steps. Those in a zone cross a change of clock.
CLOCKS = {
    "days": (pandas.date_range("2024-02-24", periods=12), "1d"),
    "local days": (pandas.date_range("2024-03-26", periods=12, tz="Europe/London"), "1d"),
    "days of UTC in a zone": (pandas.date_range("2024-03-26", periods=12, tz="UTC").tz_convert("Europe/London"), "1d"),
    "local weeks": (pandas.date_range("2024-03-03", periods=12, freq="7D", tz="Australia/Sydney"), "1w"),
    "local hours": (pandas.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Berlin"), "1h"),
    "local months": (pandas.date_range("2023-11-01", periods=12, freq="MS", tz="Europe/London"), "1month"),
    "month ends": (pandas.date_range("2023-11-30", periods=12, freq="ME", tz="America/New_York"), "1month"),
    "periods": (pandas.period_range("2023Q1", periods=12, freq="Q"), "3month"),
    "noleap": (xarray.date_range("2004-02-24", periods=12, calendar="noleap", use_cftime=True), "1d"),
    "360_day": (xarray.date_range("0099-08-30", periods=12, freq="ME", calendar="360_day", use_cftime=True), "1month"),
    "years": (pandas.Index(range(1871, 1883)), 1),
    "model times": (pandas.Index(0.1 * np.arange(12)), 0.1),
    "durations": (pandas.to_timedelta(np.arange(12), "h"), "1h"),
}
DAYS = CLOCKS["days"][0]
WEATHER = pandas.DataFrame({"rain": np.arange(12.0), "sun": -np.arange(12.0)}, DAYS)

pytestmark = pytest.mark.usefixtures("no_pictures")


def copy_rain(x, inputs):
    return 0 * x + inputs[..., :1]


def nothing_at(times, step_length="1d", **options):
    return td.Observations(times, np.full(len(times), np.nan), identity, 1.0, step_length=step_length, **options)


def run(observations, inputs, start=MEMBERS, model=copy_rain, **options):
    return td.assimilate(model, start, observations, td.ETKF(), inputs=inputs, backend="torch", **options)


def rain_used(result):
    return result.mean.flatten().tolist()


@pytest.mark.parametrize("clock", CLOCKS)
def test_inputs_may_start_earlier_or_hold_only_the_new_rows(clock, tmp_path):
    times, length = CLOCKS[clock]
    weather = WEATHER.set_axis(times)
    start = times[2].to_timestamp() if clock == "periods" else times[2]
    first = run(nothing_at(times[3:5], length, start=start), weather[::-1], logdir=tmp_path)
    assert rain_used(first) == [2, 3]
    later = nothing_at(times[7:9], length, start=times[4] if clock == "years" else None)
    for earlier in first, tmp_path:
        for rows in weather, weather.iloc[4:8, ::-1], weather.iloc[5:8]:
            result = run(later, rows, earlier)
            assert rain_used(result) == [6, 7]
        with pytest.raises(td.InputError, match=r"inputs has no row for .* \(step 2\)"):
            run(later, weather.iloc[1:4], earlier)
        with pytest.raises(td.InputError, match=r"inputs has no row for .* \(step 4\)"):
            run(later, weather.drop(times[6]), earlier)
    assert result.to_xarray().step.values.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("clock", "date"),
    [
        ("days", "2024-03-01"),
        ("local days", "2024-04-01"),
        ("noleap", "2004-03-02"),
        ("years", "1877"),
        ("local months", "2024-05"),
    ],
)
def test_a_forecast_refuses_a_missing_row_by_its_date(clock, date):
    times, length = CLOCKS[clock]
    weather = WEATHER.set_axis(times)
    for holed in weather.drop(times[6]), weather.mask(weather == 6):
        result = run(nothing_at(times[:5], length, start=times[0]), holed)
        assert rain_used(result.forecast(2)) == [4, 5]
        with pytest.raises(td.InputError, match=f"inputs has no row for {date}"):
            result.forecast(3)


def test_inputs_may_be_in_another_zone_or_calendar_or_by_year():
    local = CLOCKS["local days"][0]
    for index in local.tz_convert("Asia/Tokyo"), local.tz_localize(None), local.astype(str), local.date:
        assert rain_used(run(nothing_at(local[2:9]), WEATHER.set_axis(index)))[1:] == [2, 3, 4, 5, 6, 7]
    leap_year = WEATHER.set_axis(pandas.date_range("2004-02-24", periods=12))
    assert rain_used(run(nothing_at(CLOCKS["noleap"][0][3:8]), leap_year))[1:] == [3, 4, 6, 7]
    years = pandas.date_range("1873-07-01", periods=3, freq="12MS")
    for index in CLOCKS["years"][0], pandas.date_range("1871", periods=12, freq="YS"):
        for readings in nothing_at(years, "1year"), nothing_at(years.year, 1, start=1873):
            assert rain_used(run(readings, WEATHER.set_axis(index)))[1:] == [2, 3]
    by_year = xarray.DataArray(WEATHER.values.T, {"input": ["rain", "sun"], "year": range(1871, 1883)})
    assert rain_used(run(nothing_at(years, "1year"), by_year))[1:] == [2, 3]
    assert rain_used(run(nothing_at(DAYS[2:5]), WEATHER.rain.to_dict()))[1:] == [2, 3]


@pytest.mark.parametrize(("reading", "weather"), [(12, 0), (0, 12), (9, 0), (0, 9)])
def test_a_row_at_another_hour_of_the_day_is_that_of_the_day(reading, weather):
    found = run(nothing_at(DAYS[2:5] + pandas.Timedelta(hours=reading)), WEATHER.shift(weather, freq="h"))
    assert rain_used(found)[1:] == [2, 3]


def test_times_with_two_readings_are_refused():
    hours = CLOCKS["local hours"][0][:5]
    with pytest.raises(td.InputError, match="only one has a zone"):
        run(nothing_at(hours[1:], "1h"), WEATHER[:5].set_axis(hours.tz_localize(None)))
    with pytest.warns(UserWarning, match="read as UTC"):
        assert rain_used(run(nothing_at(hours, "1h"), WEATHER[:5].set_axis(hours.tz_convert(None))))[1:] == [0, 1, 2, 3]
    with pytest.raises(td.InputError, match="both belong to 2024-02-24"):
        run(nothing_at(DAYS[:3]), WEATHER.resample("6h").ffill())


def test_inputs_meet_irregular_readings_and_those_with_steps_of_their_own():
    irregular = nothing_at(DAYS[[2, 3, 7]], irregular=True)
    assert rain_used(run(irregular, WEATHER))[1:] == [2, 3]
    with pytest.raises(td.InputError, match="no row for 2024-02-27"):
        run(irregular, WEATHER.drop(DAYS[3]))
    workdays = pandas.bdate_range("2024-02-26", periods=12)
    counted = td.Observations([0, 2, 5], pandas.Series(np.nan, workdays[[2, 4, 7]]), identity, 1.0)
    assert rain_used(run(counted, WEATHER.set_axis(workdays)))[1:] == [3, 6]
    with pytest.raises(td.InputError, match="do not meet the reading of 2024-03-06"):
        run(counted, WEATHER.set_axis(workdays).drop(workdays[5]))


def test_numbers_that_only_count_a_tables_rows_are_no_times():
    steps = td.Observations([1, 3], [np.nan] * 2, identity, 1.0)
    for index in range(12), range(1, 13), range(100, 112), DAYS:
        assert rain_used(run(steps, WEATHER.set_axis(index))) == [0, 2]
    assert rain_used(run(nothing_at([0.5, 1.5], 0.5), WEATHER.set_axis(range(12)).rename_axis("time"))) == [0, 2]
    with pytest.warns(UserWarning, match="taken in their order"):
        run(nothing_at(DAYS[:2]), WEATHER.set_axis(DAYS.strftime("%d/%m/%y")))


def test_each_member_gets_its_own_weather_by_label(tmp_path):
    rain = xarray.DataArray(np.arange(12.0)[:, None] + [100, 200, 300], {"time": DAYS, "member": ["a", "b", "c"]})
    weather = xarray.Dataset({"rain": rain, "sun": -rain})
    first = run(nothing_at(DAYS[2:5]), WEATHER, pandas.DataFrame(MEMBERS, ["a", "b", "c"]))
    new = weather.isel(time=slice(4, 7), member=[2, 0, 1])[["sun", "rain"]]
    new.to_netcdf(tmp_path / "weather.nc")
    plain = weather.isel(time=slice(4, 7)).to_dataarray().transpose("time", "member", ...).values[None]
    for inputs in new, new.to_dataarray(), new.to_dataframe(), tmp_path / "weather.nc", plain:
        assert run(nothing_at(DAYS[7:8]), inputs, first).ensemble.flatten().tolist() == [106, 206, 306]


def test_files_of_inputs_are_matched_by_date_and_name(tmp_path):
    local = CLOCKS["local days"][0]
    first = run(nothing_at(local[2:5]), WEATHER.set_axis(local))
    for index in local, local.tz_convert("UTC"), local.tz_localize(None):
        WEATHER.set_axis(index).rename_axis("date")[["sun", "rain"]][3:].to_csv(tmp_path / "weather.csv")
        assert rain_used(run(nothing_at(local[7:9]), tmp_path / "weather.csv", first)) == [6, 7]
    years = CLOCKS["years"][0].rename("year")
    WEATHER.set_axis(years).to_csv(tmp_path / "weather.csv")
    assert rain_used(run(nothing_at(years[4:6], 1, start=1874), tmp_path / "weather.csv")) == [3, 4]


def test_files_in_a_model_calendar_may_each_count_from_their_own_day(tmp_path):
    days = CLOCKS["noleap"][0]
    xarray.DataArray(np.arange(12.0), {"time": days}, name="rain").to_netcdf(tmp_path / "rain.nc")
    result = MEMBERS
    for rows in slice(2, 5), slice(7, 9):
        xarray.DataArray(np.zeros(12), {"time": days}, name="level")[rows].to_netcdf(tmp_path / "level.nc")
        result = run(
            td.read_observations(tmp_path / "level.nc", identity, 1.0, step_length=1), tmp_path / "rain.nc", result
        )
    assert rain_used(result) == [6, 7]


def test_undated_inputs_may_hold_just_the_new_rows():
    rain = WEATHER.values
    first = run(nothing_at(DAYS[:5]), rain[:4])
    for rows in rain, rain[4:8], rain[4:9]:
        assert rain_used(run(nothing_at(DAYS[7:9]), rows, first)) == [6, 7]
    for rows, message in (rain[4:10], "just the 4 rows from step 4"), (rain[:4], "repeat the rows of the run before"):
        with pytest.raises(td.InputError, match=message):
            run(nothing_at(DAYS[7:9]), rows, first)
    with pytest.raises(td.InputError, match="may start at step 0 or at step 1"):
        run(nothing_at(DAYS[2:4]), rain[1:4], run(nothing_at(DAYS[:2]), rain))
    with pytest.raises(td.InputError, match="inputs lacks 'sun' and has the unknown 'wind'"):
        run(nothing_at(DAYS[7:9]), WEATHER.rename(columns={"sun": "wind"}), run(nothing_at(DAYS[:5]), WEATHER))


def test_a_filter_that_looks_back_gets_the_inputs_of_the_run_before():
    def assimilate(start, rows, weather):
        readings = td.Observations(WEATHER.rain[rows], operator=identity, noise=1.0, step_length="1d")
        return td.assimilate(lambda x, inputs: x.sin() + inputs[:1], start, readings, td.IEnKS(lag=3), inputs=weather)

    first = assimilate(MEMBERS, slice(6), WEATHER[:5])
    later = assimilate(first, slice(6, 9), WEATHER[5:])
    assert torch.equal(later.mean, assimilate(MEMBERS, slice(9), WEATHER).mean[:, 6:])


@pytest.mark.parametrize("clock", ["local days", "local months", "month ends"])
def test_going_on_in_another_zone_counts_the_first_runs_local_steps(clock):
    times, length = CLOCKS[clock]
    first = run(nothing_at(times[:2], length), None, model=identity)
    later = run(nothing_at(times[9:].tz_convert("Asia/Tokyo"), length), None, first, identity)
    assert later.to_xarray().step.values.tolist() == [9, 10, 11]


def test_going_on_refuses_another_step_or_calendar(tmp_path):
    def clock(x, t):
        return 0 * x + t

    first = run(nothing_at(DAYS[:3]), None, model=clock, logdir=tmp_path)
    for earlier in first, tmp_path:
        assert rain_used(run(nothing_at(DAYS[4:5], "24h", start=DAYS[2]), None, earlier, clock)) == [3]
        assert run(nothing_at(DAYS[4:5]), None, earlier, identity, dt=0.5).status == ["ok"]
        for observations, options, message in [
            (nothing_at(DAYS[4:5], "12h"), {}, "step_length is 12h, and the Result's is 1d"),
            (nothing_at(DAYS[4:5]), {"dt": 0.5}, "dt is 0.5, and the Result's is 1"),
            (nothing_at(DAYS[8:9], start=DAYS[1]), {}, "start is not the time of the first run's step 0, 2024-02-24"),
            (nothing_at(CLOCKS["noleap"][0]), {}, "dates of the noleap calendar"),
            (nothing_at(DAYS[4:5].shift(1, "h")), {}, "2024-02-28T01:00 is on no step"),
        ]:
            with pytest.raises(td.InputError, match=message):
                run(observations, None, earlier, clock, **options)


@pytest.mark.parametrize("zone", ["Australia/Sydney", "America/Los_Angeles"])
def test_since_is_read_in_the_records_own_zone(zone):
    hours = pandas.Series(1.0, pandas.date_range("2024-04-06", periods=72, freq="h", tz=zone))
    result = run(td.Observations(hours[::-1], operator=identity, noise=1.0, step_length="1h"), None, model=identity)
    for since in "2024-04-08", "2024-04-07 06:00", hours.index[30], hours.index[30].tz_convert("UTC"):
        assert result.scores(since=since)["count"].item() == len(hours[since:])


def test_since_and_start_may_be_text_in_a_model_calendar():
    days = xarray.date_range("2001-02-28", periods=5, calendar="360_day", use_cftime=True)
    readings = td.Observations(days, np.ones(5), identity, 1.0, step_length="1d", start="2001-01-30")
    assert readings.steps[0] == 28
    assert run(readings, None, model=identity).scores(since="2001-02-30")["count"].item() == 3


def test_start_is_local_in_a_list_of_dates_too_and_refused_if_the_clock_skips_it():
    days = list(CLOCKS["local days"][0][7:9].to_pydatetime())
    assert nothing_at(days, "1h", start="2024-04-01").steps == [24, 48]
    with pytest.raises(td.InputError, match="change of clock"):
        nothing_at(days, "1h", start="2024-03-31 01:30")


@pytest.mark.parametrize("model", [td.ODE(lambda x: -x, 0.01), td.Lorenz63()])
def test_an_endless_irregular_interval_is_refused_at_once(model):
    readings = td.Observations([1.0, 1e12], np.zeros((2, 3)), identity, 1.0, irregular=True, start=0.0)
    with pytest.raises(td.InputError, match=r"from time 1 to 1e\+12 needs 1e\+14 steps"):
        td.assimilate(model, np.eye(3), readings, td.ETKF())


def test_until_is_read_in_the_records_own_zone():
    hours = pandas.Series(
        np.sin(np.arange(60.0)), pandas.date_range("2024-06-01", periods=60, freq="h", tz="US/Hawaii")
    )
    readings = td.Observations(hours, operator=identity, noise=1.0, step_length="1h")
    options = {"unknown": "noise", "max_rounds": 1, "progress": False, "backend": "torch"}
    by_date, by_step = (
        td.fit(identity, MEMBERS, readings, td.ETKF(), until=at, **options) for at in ("2024-06-02", 47)
    )
    assert by_date.log_likelihood == by_step.log_likelihood


@pytest.mark.parametrize("clock", ["local days", "local weeks", "local hours", "local months", "days of UTC in a zone"])
def test_a_file_with_offsets_counts_local_steps_and_goes_on_across_a_change_of_clock(clock, tmp_path):
    times, length = CLOCKS[clock]
    WEATHER.set_axis(times).rename_axis("time").to_csv(tmp_path / "weather.csv")

    def read(rows, **options):
        pandas.Series(0.0, times[rows].rename("time"), name="level").to_csv(tmp_path / "level.csv")
        return td.read_observations(tmp_path / "level.csv", identity, 1.0, step_length=length, **options)

    assert read(slice(None)).steps == list(range(12))
    for first in read(slice(2)), read(slice(8, 9), start=str(times[0])):
        later = run(read(slice(10, 12)), tmp_path / "weather.csv", run(first, tmp_path / "weather.csv"))
        assert rain_used(later) == [9, 10]
    assert later.scores(since=str(times[11].tz_localize(None)))["count"].item() == 1
