"""A column that bears on a row's time or sensor is used, or a note says that it is not."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchdarn.errors import InputError
from torchdarn.files import read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, step_length="1h", **options):
        (tmp_path / "obs.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "obs.csv", step_length=step_length, **options)

    return read


@pytest.mark.parametrize("options", [{}, {"sensors": ["a"]}, {"time_format": "%Y-%m-%d %H:%M"}])
@pytest.mark.parametrize(
    ("name", "summer", "winter"),
    [
        ("Time Zone", "EDT", "EST"),
        ("tz", "CEST", "CET"),
        ("utc_offset", "-4", "-5"),
        ("GMT offset (h)", "10.5", "9.5"),
        ("offset", "+01:00", "+00:00"),
        ("zone", "-0400", "-0500"),
        ("timezone", "UTC+2", "UTC+1"),
    ],
)
def test_a_changing_zone_keeps_the_repeated_hour_apart(read, name, summer, winter, options):
    rows = f"2021-11-07 01:00,{summer},1.5\n2021-11-07 01:00,{winter},2.5\n2021-11-07 02:00,{winter},3.5\n"
    table = read(f"time,{name},a\n{rows}", **options)
    assert table.steps.tolist() == [0, 1, 2]
    assert table.values.tolist() == [[1.5], [2.5], [3.5]]


def test_stations_in_two_zones_share_a_step(read):
    table = read("site,time,timezone,value\nA,2021-02-03 09:00,MST,1.5\nB,2021-02-03 08:00,PST,2.5\n")
    assert table.values.tolist() == [[1.5, 2.5]]
    assert table.times[0] == np.datetime64("2021-02-03T16:00")


@pytest.mark.parametrize(
    ("name", "clock", "step_length"),
    [("time (UTC)", " 09:00", "1h"), ("time", " 09:00Z", "1h"), ("time", "", "1h"), ("time", " 09:00", "1d")],
)
def test_days_and_times_in_utc_are_not_moved_by_a_stations_zone(read, name, clock, step_length):
    text = f"site,{name},timezone,value\nA,2021-02-03{clock},MST,1.5\nB,2021-02-03{clock},PST,2.5\n"
    assert read(text, step_length).values.tolist() == [[1.5, 2.5]]


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [("timezone", "Asia/Tokyo", "Asia/Dubai"), ("utc_offset", "-300", "-240"), ("Zeitzone", "CET", "CEST")],
)
def test_a_zone_that_is_not_applied_is_said(read, name, first, second):
    table = read(f"time,{name},a\n2021-02-03 09:00,{first},1.5\n2021-02-03 10:00,{second},2.5\n")
    assert table.steps.tolist() == [0, 1]
    assert f"though the zone in '{name}' changes" in table.notes[0]


def test_a_sensor_may_be_named_like_a_zone(read):
    assert read("time,site,value\n2021-02-03 09:00,EST,1\n2021-02-03 09:00,HST,2\n").sensors == ["EST", "HST"]


def test_measurements_with_a_zones_name_stay_sensors(read):
    table = read("time,tz,offset\n2021-02-03 09:00,1,-5\n2021-02-03 10:00,2,-4\n")
    assert table.values.tolist() == [[1, -5], [2, -4]]


@pytest.mark.parametrize(
    "text",
    [
        "Date Local,Time Local,Date GMT,Time GMT,a\n"
        "2021-02-03,09:00,2021-02-03,14:00,1.5\n2021-02-04,11:00,2021-02-04,16:00,2.5\n",
        "Date Local,Date GMT,Time Local,Time GMT,a\n"
        "2021-02-03,2021-02-03,09:00,14:00,1.5\n2021-02-04,2021-02-04,11:00,16:00,2.5\n",
        "LST_DATE,LST_TIME,UTC_DATE,UTC_TIME,a\n20210203,0900,20210203,1400,1.5\n20210204,1100,20210204,1600,2.5\n",
    ],
)
def test_an_advised_date_brings_its_own_clock(read, text):
    with pytest.raises(InputError, match="set time_column to one") as refusal:
        read(text, sensors=["a"])
    offered = re.findall(r"'(.*?)'", str(refusal.value))
    table = read(text, sensors=["a"], time_column=offered[-1])
    assert_array_equal(table.times, np.array(["2021-02-03T14", "2021-02-04T16"], dtype="datetime64[us]"))


def test_a_clock_that_is_left_out_is_said_if_the_steps_resolve_it(read):
    text = "date,time,a\n2021-02-03,09:00,1.5\n2021-02-04,11:00,2.5\n"
    assert "Left 'time' out of the time" in read(text, time_column="date").notes[0]
    assert read(text, "1d", time_column="date").notes == []


@pytest.mark.parametrize(
    ("name", "first", "second"), [("gas", "co", "so2"), ("Parameter Code", "42101", "42401"), ("depth", "1", "5")]
)
def test_a_label_that_varies_within_a_sensor_is_said(read, name, first, second):
    text = f"date,site,{name},value\n2021-02-03,A,{first},1.5\n2021-02-04,A,{second},2.5\n"
    assert f"set sensor_column to ['site', '{name}']" in read(text, "1d").notes[0]
    table = read(text, "1d", sensor_column=["site", name])
    assert_array_equal(table.values, [[1.5, np.nan], [np.nan, 2.5]])
    assert table.notes == []


def test_flags_remarks_and_a_sensors_constants_are_not_said(read):
    rows = "2021-02-03,A,m,ok,new,1\n2021-02-04,A,m,bad,iced,2\n2021-02-04,B,ft,ok,,3\n"
    assert read(f"date,site,unit,qc_flag,remarks,value\n{rows}", "1d").notes == []


def test_a_count_of_milliseconds_needs_no_leading_zeros(read):
    rows = "2021-02-03 09:00:00,5,1\n2021-02-03 09:00:00,50,2\n2021-02-03 09:00:00,100,3\n"
    options = {"step_length": "0.005s", "time_format": "%F %T %f"}
    assert read(f"time,ms,a\n{rows}", time_column=["time", "ms"], **options).steps.tolist() == [0, 9, 19]
    with pytest.raises(InputError, match=r"line 3: .* named ms or us"):
        read(f"time,part,a\n{rows}", time_column=["time", "part"], **options)


@pytest.mark.parametrize("sign", ['"#"', "#"])
@pytest.mark.parametrize("time", ['"Date Time, GMT+01:00"', '"Date Time"'])
@pytest.mark.parametrize("skip_rows", [0, 1])
def test_a_hobo_logger_names_its_counter_by_a_number_sign(read, sign, time, skip_rows):
    header = f'"Plot Title: pond"\n{sign},{time},"Temp, °C (LGR S/N: 7, SEN S/N: 7)","Stopped (LGR S/N: 7)"\n'
    rows = "41,02/23/21 11:00:00 AM,4.5,\n42,02/23/21 12:00:00 PM,5.5,\n43,02/23/21 01:00:00 PM,6.5,\n"
    table = read(header + rows, skip_rows=skip_rows)
    assert table.sensors[0].startswith("Temp, °C")
    assert table.steps.tolist() == [0, 1, 2]
    assert table.values[:, 0].tolist() == [4.5, 5.5, 6.5]


@pytest.mark.parametrize(
    ("separator", "header"), [(";", "#|Date Time, GMT+01:00|Temp, C"), ("\t", '"#"|"Date Time, GMT+01:00"|"Temp, C"')]
)
def test_a_hobo_file_with_another_separator(read, separator, header):
    text = f"{header}\n1|02/23/21 11:00:00 AM|4.5\n2|02/23/21 12:00:00 PM|5.5\n"
    assert read(text.replace("|", separator)).values.tolist() == [[4.5], [5.5]]


def test_a_number_sign_may_still_begin_a_comment_or_name_a_count(read):
    assert read("#,time,a\n1,2,\n2,3,\n", 1).values.tolist() == [[2], [3]]
    assert read("time,a,#\n1,1.5,20\n2,2.5,35\n", 1).sensors == ["a", "#"]
