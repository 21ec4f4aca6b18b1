"""Text files as agencies and loggers write them. The numbers are made up."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchdarn.errors import InputError
from torchdarn.files import read_table

NAN = np.nan
HOURLY, DAILY, MONTHLY, YEARLY = ({"step_length": length} for length in ("1h", "1d", "1month", "1year"))

LOGGER = """\
"TOA5","Mast","CR300","77","CR300.Std.10","CPU:mast.CR300","909","Hourly"
"TIMESTAMP","RECORD","AirT","RH"
"TS","RN","Deg C","%"
"","","Avg","Smp"
"2020-06-30 23:00:00",5120,14.5,81
"2020-07-01 00:00:00",0,"NAN",83
"""
GAUGE = """\
# Discharge, by date and time
#
agency_cd\tsite_no\tdatetime\ttz_cd\t7_00060\t7_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t00000042\t2019-11-03 00:00\tEDT\t61.5\tA
USGS\t00000042\t2019-11-03 01:00\tEDT\tEqp\tP
USGS\t00000042\t2019-11-03 01:00\tEST\t64\tA:e
"""
BUOY = """\
#YY  MM DD hh mm WDIR WSPD  WVHT
#yr  mo dy hr mn degT  m/s     m
2018 12 31 23 40  210  3.5 99.00
2019 01 01 00 40  215  4.5  0.75
"""
STATION = """\
Windy Point
Location 1000E 2000N, Lat 50.5 Lon -1.5, 12 metres amsl
A * marks an estimate. A month with too few days has ---.
   yyyy  mm   tmax    rain     sun
              degC      mm   hours
   1987  12    8.5*    ---    41.0
   1988   1    7.0    90.5    52.5#  Provisional
Site closed
"""
CARBON = """\
# Monthly means, by date
year,month,decimal date,average,ndays,unc
1991,12,1991.9583,350.5,28,0.5
1992,1,1992.0417,351.25,30,-0.99
"""
SUNSPOTS = "1999;11;1999.874;  88.5;  7.0\n1999;12;1999.958;  -1.0; -1.0\n"
SPOT_COLUMNS = {"columns": ["year", "month", "decimal_year", "spots", "spots_std"], "missing": -1, "error_kind": "std"}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "obs.txt").write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = read_table(tmp_path / "obs.txt", **options)
        said = [(UserWarning, f"{tmp_path / 'obs.txt'}: {' '.join(table.notes)}")] * bool(table.notes)
        assert [(warning.category, str(warning.message)) for warning in caught] == said
        return table

    return read


@pytest.mark.parametrize(
    ("text", "options", "sensors", "notes"),
    [
        (LOGGER, HOURLY, {"AirT": [14.5, NAN], "RH": [81, 83]}, ["line 1, above", "lines 3 to 4", "'RECORD'"]),
        (GAUGE, HOURLY | {"missing": "Eqp"}, {"7_00060": [61.5, NAN, 64]}, ["line 4", "'7_00060_cd'", "site", "UTC"]),
        (BUOY, HOURLY | {"missing": 99}, {"WDIR": [210, 215], "WSPD": [3.5, 4.5], "WVHT": [NAN, 0.75]}, ["line 2"]),
        (BUOY, HOURLY | {"sensors": "WVHT"}, {"WVHT": [99, 0.75]}, ["line 2", "Kept 99 in 'WVHT'"]),
        (BUOY, HOURLY | {"sensors": "WVHT", "missing": []}, {"WVHT": [99, 0.75]}, ["line 2"]),
        (
            STATION,
            MONTHLY,
            {"tmax": [8.5, 7], "rain": [NAN, 90.5], "sun": [41, 52.5]},
            ["lines 1 to 3", "line 5", "'Site closed'", "'Provisional'", "2 numbers, as in '8.5*' on line 6"],
        ),
        (CARBON, MONTHLY, {"average": [350.5, 351.25], "ndays": [28, 30], "unc": [0.5, -0.99]}, ["decimal", "'unc'"]),
        (SUNSPOTS, MONTHLY | SPOT_COLUMNS, {"spots": [88.5, NAN]}, ["'decimal_year'"]),
        ("YY MM DD hh a\n99 12 31 23 1\n00 01 01 00 2\n", HOURLY, {"a": [1, 2]}, ["two digits"]),
        ("Date;rain[mm];Q [l s-1]\n31.01.2010;0.5;nan\n", DAILY, {"rain[mm]": [0.5], "Q [l s-1]": [NAN]}, []),
        ("time,a,b\nUTC,m,1\n2020-01-01,1,2\n", DAILY, {"a": [1], "b": [2]}, ["line 2"]),
        ("time,a\ndays since 2000-01-01,m\n0,1\n", {"step_length": 1}, {"a": [1]}, ["line 2"]),
        ("time,flow\nday,m3/s\n0,1\n", {"step_length": 1}, {"flow": [1]}, ["line 2"]),
        ("step  a\n---- ---\n0  1\n", {}, {"a": [1]}, ["line 2"]),
        ("step;a\n0;1,5*\n1;2*\n2;0*\n", {"missing": "0*"}, {"a": [1.5, 2, NAN]}, ["2 numbers"]),
        ("# time in days\nstep m mm\n0 1 2\n", {}, {"m": [1], "mm": [2]}, []),
        ("step a (m) b [K]\n0 1 2\n", {}, {"a (m)": [1], "b [K]": [2]}, []),
        ("step\tq\tq_cd\n4n\t4n\t2s\n0\t1\t\n", {}, {"q": [1]}, ["line 2", "'q_cd'"]),
        ("year,mo,dd,a\n2020,1,250,1\n2020,2,310,2\n", MONTHLY, {"dd": [250, 310], "a": [1, 2]}, []),
        ("% step a\n0 1\n", {}, {"a": [1]}, []),
        ("# Columns: step, a\n0 1\n", {}, {"a": [1]}, []),
        ("# step a b\n0,1,2\n", {}, {"a": [1], "b": [2]}, []),
        ("step  air temperature  a (m)\n0  1  2\n", {}, {"air temperature": [1], "a (m)": [2]}, []),
        ("Rain by step\nstep a b\n- x y\n0 1 2\n", {}, {"a": [1], "b": [2]}, ["line 1", "line 3"]),
        ('7,"8\nstep,a\n0,1\n', {"skip_rows": 1}, {"a": [1]}, []),
        ("#made in 2020\n0 1\n1 2\n", {"columns": ["step", "a"]}, {"a": [1, 2]}, []),
        ("Schritt,Wert\n0,1\n", {"columns": ["step", "a"]}, {"a": [1]}, ["line 1"]),
        ("Run 7\n0 1\n", {"columns": ["n", "a"], "skip_rows": 1, "time_column": "n", "step_length": 1}, {"a": [1]}, []),
        ("step,Rec No,a,a_qc,flag\n0,7,1,0,G\n1,8,2,4,3\n", {}, {"a": [1, 2]}, ["counter", "'a_qc', 'flag'"]),
        ("year,month,decimal,a,qc\n2.02e+03,1.0,2.02004e+03,1,0.0\n", MONTHLY, {"a": [1]}, ["'decimal'", "'qc'"]),
        ("date\ta\tnotes\n20d\t4n\tchecked\n2020-01-01\t1\t\n", DAILY, {"a": [1]}, ["line 2"]),
        ("step,site,u,qc\n0,x,1,0\n", {}, {"x": [1]}, ["'qc'"]),
        ("site_no\tstep\tq\n9s\t4n\t4n\n01\t0\t1\n02\t1\t2\n", {}, {"01": [1, NAN], "02": [NAN, 2]}, ["line 2"]),
    ],
)
def test_layouts_and_what_is_said_of_them(read, text, options, sensors, notes):
    table = read(text, **options)
    assert (table.sensors, table.steps.tolist()) == (list(sensors), list(range(len(table.values))))
    assert_array_equal(table.values.T, list(sensors.values()))
    assert len(table.notes) == len(notes) and all(map(str.__contains__, table.notes, notes)), table.notes


def test_a_zone_that_does_not_change_is_left_alone(read):
    table = read(GAUGE.replace("01:00\tEST", "02:00\tEDT"), missing="Eqp", start="2019-11-02 23:00", **HOURLY)
    assert table.steps.tolist() == [1, 2, 3]


def test_a_loggers_files_may_be_joined(read):
    assert read(LOGGER + LOGGER.replace("2020", "2021"), **HOURLY).steps.tolist() == [0, 1, 8760, 8761]


def test_columns_that_are_left_out_can_be_asked_for(read):
    assert read(LOGGER, sensors=["RECORD"], **HOURLY).values.tolist() == [[5120], [0]]
    table = read(GAUGE, sensors=[700060], missing="Eqp", **HOURLY)  # as the command line passes 7_00060
    assert (table.sensors, str(table.times[0])) == (["7_00060"], "2019-11-03T04:00:00.000000")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("year,mm,a\n2001,3,1\n2002,11,2\n", YEARLY),
        ("year,mm,a\n2001,300,1\n2002,811,2\n", YEARLY),
        ("step,yy,mm\n0,10,1\n1,11,2\n", {}),
        ("step,record,decimal\n0,31,0.5\n1,35,0.25\n", {}),
        ("step,air quality,quality,Cd\n0,3,1,2\n1,4,1,2\n", {}),
        ("step,a,a_qc\n0,1,0.5\n", {}),
        ("step,flag\n0,1\n", {}),
        ("step,soil,soil_Cd,site_no\n0,1,2,3\n1,1,2,4\n", {}),
        ("step,a,qc\n" + "".join(f"{step},1,{step}\n" for step in range(11)), {}),
    ],
)
def test_measurements_with_suggestive_names_stay(read, text, options):
    table = read(text, **options)
    assert (table.sensors, table.notes) == (text.splitlines()[0].split(",")[1:], [])


def test_short_names_beside_a_full_one(read):
    table = read("YEAR,MO,DY,a\n2020,2,28,1\n2020,3,1,2\n", **DAILY)
    assert (table.steps.tolist(), table.sensors) == ([0, 2], ["a"])
    assert read("yr,month,a\n2020,2,1\n", **MONTHLY).sensors == ["a"]
    assert read("yr,month,a\n2020,2,1\n", step_length=1, sensors="a").steps.tolist() == [2]
    assert read("yyyy a\n1990 1\n1993 2\n", **YEARLY).steps.tolist() == [0, 3]


def test_an_error_that_does_not_name_its_sensor(read):
    table = read(CARBON, sensors="average", error_kind="std", missing=-0.99, **MONTHLY)
    assert_array_equal(table.variances, [[0.25], [NAN]])
    assert read(CARBON, sensors="average", **MONTHLY).variances is None
    assert read("# year mean unc\n2001 5 2\n", error_kind="std", **YEARLY).variances.tolist() == [[4]]


@pytest.mark.parametrize(
    ("frequency", "length", "point", "digits"),
    [
        ("MS", "1month", 0, 3),
        ("MS", "1month", 0.5, 2),
        ("D", "1d", 0, 4),
        ("D", "1d", 0.5, 3),
        ("h", "1h", 0, 6),
    ],
)
def test_decimal_years_give_their_dates(read, frequency, length, point, digits):
    dates = pd.date_range("2003-11-01", periods=501, freq=frequency)
    marked = dates[:-1] + point * (dates[1:] - dates[:-1])
    years = marked.year + (marked.day_of_year - 1 + marked.hour / 24) / (365 + marked.is_leap_year)
    table = read("decimal year,a\n" + "".join(f"{year:.{digits}f},1\n" for year in years), step_length=length)
    assert_array_equal(table.times, dates[:-1])
    assert table.steps.tolist() == list(range(500))


def test_decimal_years_stay_numbers_with_a_number_for_a_step(read):
    assert read("year,a\n2001.25,1\n2002,1\n", step_length=0.25).times.tolist() == [2001.25, 2002]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SUNSPOTS, MONTHLY, "no header.*columns"),
        (SUNSPOTS, {"columns": ["year", "a"]}, "columns has 2 names, but line 1 has 5 cells"),
        (SUNSPOTS, {"columns": list("abcde")}, "none of columns.*time_column"),
        (SUNSPOTS, {"skip_rows": 2}, "skip_rows is 2"),
        ("Run 7 of 9\n0,1\n", {"columns": ["step", "a"]}, "line 1: columns has 2 cells.*skip_rows"),
        ("title\nstep,a\n0,x1\n", {"skip_rows": 1}, "line 3"),
        (GAUGE, HOURLY, "line 6.*'Eqp'.*missing"),
        (GAUGE.replace("EST", "XYT").upper(), HOURLY, "line 7.*'XYT'"),
        ("step,a\nfirst,5\n1,2\n", {}, "line 2.*not a number"),
        ("step,a\n0,5k\n", {}, "line 2.*not a number"),
        ("step,a\n0,***\n", {}, "line 2.*not a number"),
        ("step a\n0 1\n1 2 3\n", {}, "line 3.*2 cells"),
        ("step a\n0 1\n1 2 NaN\n", {}, "line 3.*2 cells"),
        ("step value site\n0 1 Bath\n1 2 New York\n", {}, "line 3.*3 cells"),
        ("step a b\n0 1 2\n1 2\n", {}, "line 3.*3 cells"),
        ("step,a,a_std\n-,m,%\n0,1,2\n", {}, "relative"),
        ("year,a\n2001.04,1\n2001.125,1\n2001.21,1\n2001.33,1\n", MONTHLY, "line 5.*out of step"),
        ("year,a\n2001.04,1\n", DAILY, "too coarse"),
        ("time,a\n2001.5,1\n", {"step_length": "1s"}, "holds numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=rf"obs\.txt: .*{message}"):
        read(text, **options)
