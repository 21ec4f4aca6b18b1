"""Times made of any columns, parts of the time in the header, footers, places, and advice that can be followed."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import torchdarn as td
from torchdarn.errors import InputError
from torchdarn.files import read_table
from torchdarn.files.inspection import inspect
from torchdarn.files.times.formats import TimeFormat

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAN = np.nan
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
NEW_YEAR = pd.date_range("2020-12-31 23:00", periods=4, freq="30min")
NOON = pd.date_range("2021-03-15 11:58", periods=4, freq="min")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, step_length=None, **options):
        (tmp_path / "obs.csv").write_text(text, encoding="utf-8")
        return read_table("obs.csv", step_length=step_length, **options)

    return read


def written(header, form, times):
    """A file whose one sensor counts the rows, from 0.5 on."""
    return f"{header},a\n" + "".join(f"{time.strftime(form)},{row + 0.5}\n" for row, time in enumerate(times))


def counting(first, stop):
    return ",".join(map(str, range(first, stop)))


def assert_counts_rows(table, times):
    assert table.sensors == ["a"]
    assert_array_equal(table.times, times)
    assert table.steps.tolist() == list(range(len(times)))
    assert table.values[:, 0].tolist() == [row + 0.5 for row in range(len(times))]


KNOWN_LAYOUTS = [
    ("DATE (MM/DD/YYYY),PST", "%m/%d/%Y,%H:%M"),
    ("Year,DOY,PST", "%Y,%j,%H%M"),
    ("Yr,Julian day,Hour,Minute", "%Y,%j,%H,%M"),
    ("Date,Hour (PST)", "%Y-%m-%d,%H%M"),
    ("date,hh,mm", "%Y%m%d,%H,%M"),
    ("date,time", "%Y-%m-%d 00:00:00,%I:%M %p"),
    ("date,time,AM/PM", "%Y-%m-%d,%I:%M,%p"),
    ("date,time", "%Y%m%d,%H%M%S"),
    ("Day,Mo,Year,Time", "%d,%m,%Y,%H:%M"),
    ("Datum,Uhrzeit", "%d.%m.%Y,%H:%M"),
    ("", "%Y-%m-%d %H:%M"),
    ("time", "%Y%m%d:%H%M"),
    ("# Period", "%Y-%m-%dT%H:%M/PT1M"),
]


@pytest.mark.parametrize(("header", "form"), KNOWN_LAYOUTS)
@pytest.mark.parametrize(("times", "length"), [(NEW_YEAR, "30min"), (NOON, "1min")])
def test_a_time_is_put_together_and_no_other_step_merges_it(read, header, form, times, length):
    text = written(header, form, times)
    assert_counts_rows(read(text, length), times)
    for other in (None, "1h", "1d", "1month"):
        with pytest.raises(InputError, match=rf"step_length to (a duration such as )?{length}") as refusal:
            read(text, other, sensors="a")
        assert "snap" not in str(refusal.value).partition("obs.csv")[2]


@pytest.mark.parametrize(
    ("header", "form"),
    [("J,T,Z", "%y,%j,%H%M"), ("Uhr,Tag", "%Hh%M,%d:%m:%Y"), ("w,d,c", "%G-W%V,%u,%I.%M%p"), ("n", "%a %d%b%Y %H%M")],
)
def test_any_columns_with_a_format(read, header, form):
    text = written(header, form, NEW_YEAR)
    for time_format in (form.replace(",", " "), form.split(",")):
        assert_counts_rows(read(text, "30min", time_column=header.split(","), time_format=time_format), NEW_YEAR)


@given(st.datetimes(datetime.datetime(1969, 1, 1), datetime.datetime(2068, 12, 31)))
def test_a_format_undoes_strftime(moment):
    for form in ("%Y%m%d%H%M%S%f", "%F %T.%f", "%d %B %y %I:%M:%S.%f %p", "%j %Y %H%M%S,%f", "%G %V %u %H %M %S %f"):
        assert TimeFormat(form).to_iso([moment.strftime(form)], str) == [moment.isoformat()]


@pytest.mark.parametrize(
    ("form", "cell", "moment"),
    [
        ("%Y %j %H%M", "2021 1 130", "2021-01-01T01:30:00"),
        ("%Y %j %H%M", "2021 1 5", "2021-01-01T00:05:00"),
        ("%Y %j %H%M", "2021.0 365.0 2400.0", "2022-01-01T00:00:00"),
        ("%Y %j %H", "2021 32 6,5", "2021-02-01T06:30:00"),
        ("%Y %j", "2021 32.25", "2021-02-01T06:00:00"),
        ("%d%m%Y", "1112021", "2021-11-01T00:00:00"),
        ("%Y %q", "2021 Q3", "2021-07-01T00:00:00"),
        ("%s", "86400", "1970-01-02T00:00:00Z"),
    ],
)
def test_what_loggers_and_spreadsheets_do_to_digits(form, cell, moment):
    assert TimeFormat(form).to_iso([cell], str) == [moment]


@pytest.mark.parametrize(
    ("form", "cell", "words"),
    [
        ("%Y %j", "2021 366", "line 2.*2021 has no day 366"),
        ("%Y%m%d", "2021111", "line 2.*its form is another"),
        ("%Y.%m", "2021.1", "line 2.*its form is another"),
        ("%Y %j %H%M", "2021 1 1260", "no clock shows that"),
        ("%Y %j %H%M %Z", "2021 1 1200 EST", "its form is another"),
        ("%Y-%M-%d", "2021-01-01", "%m is the month"),
        ("%Y %j %I", "2021 1 1", "%I without %p"),
        ("%Y %W", "2021 1", "'%W', which is not known"),
        ("%Y %Y", "2021 2021", "twice"),
        ("%m-%d", "01-01", "has no year; set start"),
    ],
)
def test_a_format_guesses_nothing(read, form, cell, words):
    with pytest.raises(InputError, match=words):
        read(f"time,a\n{cell},1\n", "1d", time_format=form)


def test_a_time_with_no_year_takes_it_from_start(read):
    assert_counts_rows(read(written("time", "%H:%M", NOON), "1min", time_format="%H:%M", start=str(NOON[0])), NOON)
    with pytest.raises(InputError, match=r"line 4.*before the row above"):
        read(written("time", "%H:%M", NEW_YEAR), "30min", time_format="%H:%M", start="2020-12-31")


def test_netcdf_takes_a_format_too(tmp_path):
    parts = {"date": ("row", [20201231, 20210101]), "clock": ("row", [2330, 0]), "a": ("row", [0.5, 1.5])}
    xr.Dataset(parts).to_netcdf(tmp_path / "obs.nc")
    table = read_table(
        tmp_path / "obs.nc", step_length="30min", time_column=["date", "clock"], time_format="%Y%m%d %H%M"
    )
    assert_counts_rows(table, NEW_YEAR[1:3])


def test_the_command_and_inspect_take_a_format(run, tmp_path, capsys):
    (tmp_path / "obs.csv").write_text(written("J,T,Z", "%Y,%j,%H%M", NEW_YEAR))
    options = ["time_column=[J,T,Z]", "time_format=[%Y,%j,%H%M]", "step_length=30min"]
    inspect(["obs.csv", *options])
    assert "0, 1, 2, 3" in capsys.readouterr().out
    keys = " ".join(f"observation.{option}" for option in ["file=obs.csv", "stride=40", *options])
    folder = run(f"{keys} filter=none backend=torch initial.mean=0 initial.variance=1 log.tensorboard=false")["folder"]
    assert_array_equal(xr.load_dataset(folder / "analysis.nc").time, NEW_YEAR)


def test_intervals_are_dated_by_their_start(read):
    for end in ("/2021-01-01T09:00", " - 01.01.2021 09:00"):
        table = read(written("period", f"%Y-%m-%d %H:%M{end}", NEW_YEAR), "30min")
        assert_counts_rows(table, NEW_YEAR)
        assert "by its start" in table.notes[-1]
    hours = "date,time,a\n2020-01-01,00:00-01:00,1\n2020-01-01,01:00-02:00,2\n"
    assert read(hours, "1h").steps.tolist() == [0, 1]
    assert str(read(hours.replace("-02:00", "-01:00"), "1h").times[0]).startswith("2020-01-01T01")  # a zone


def test_a_clock_with_a_space_for_thousands(read):
    assert read("Year;DOY;PST;a\n2020;1;1\xa0159;1\n2020;1;1\xa0200;2\n", "1min").steps.tolist() == [0, 1]


def test_each_date_goes_with_its_own_clock(read):
    text = "Date Local,Time Local,Date GMT,Time GMT,a\n2020-12-31,17:00,2020-12-31,23:00,1\n"
    with pytest.raises(InputError, match=r"time_column to \['Date GMT', 'Time GMT'\]"):
        read(text + "2020-12-31,17:30,2020-12-31,23:30,2\n", "30min", time_column="Date GMT")


def test_a_measurement_is_not_taken_for_a_part_of_the_time(read):
    assert read("year,doy\n2019,95\n2020,101\n", "1month").values.tolist() == [[95], [101]]
    assert read("date,sunrise,a\n2020-01-01,08:06,1\n2020-01-02,08:05,2\n", "1d").steps.tolist() == [0, 1]
    stations = "date,site,time of peak,value\n2020-01-01,x,08:00,1\n2020-01-01,y,09:00,2\n"
    assert read(stations, "6h").values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "length", "first", "count"),
    [
        (f"Year,{MONTHS},J-D\n2001,{counting(0, 12)},99\n2002,12,13,{',' * 10}\n", "1month", "2001-01", 14),
        (f"year,{MONTHS.upper()}\n2001,{counting(0, 12)}\n2002,12\n", "1month", "2001-01", 13),
        (f"Año,ene,feb,mar,abr,may,jun,jul,ago,sep,oct,nov,dic\n2001,{counting(0, 12)}\n", "1month", "2001-01", 12),
        (f"year,{counting(1, 13)}\n2001,{counting(0, 12)}\n", "1month", "2001-01", 12),
        (f"year,rain_{MONTHS.replace(',', ',rain_')}\n2001,{counting(0, 12)}\n", "1month", "2001-01", 12),
        ("Year,Q1,Q2,Q3,Q4\n2001,0,1,2,3\n2002,4,,,\n", "3month", "2001-01", 5),
        (
            f"year,month,{counting(1, 32)}\n2001,2,{counting(0, 28)},,,\n2001,3,{counting(28, 59)}\n",
            "1d",
            "2001-02",
            59,
        ),
        (f"date,{counting(1, 25)}\n2001-01-01,{counting(0, 24)}\n", "1h", "2001-01-01T01", 24),
        ("date,00:00,12:00\n2001-01-01,0,1\n2001-01-02,2,3\n", "12h", "2001-01", 4),
    ],
)
def test_a_part_of_the_time_in_the_header_makes_one_sensor(read, text, length, first, count):
    table = read(text, length)
    assert table.times[0] == np.datetime64(first)
    assert table.steps.tolist() == list(range(count))
    assert table.values.tolist() == [[step] for step in range(count)]
    assert "as the times of one sensor" in " ".join(table.notes)


def test_a_yearbook_with_a_row_for_each_day_of_the_month(read):
    days = pd.date_range("2001-01-01", "2001-12-31")
    book = pd.Series(range(365), [days.year, days.day, days.month]).unstack().set_axis(MONTHS.split(","), axis=1)
    table = read(book.to_csv(index_label=["Year", "Day"]), "1d")
    assert_array_equal(table.times, days)
    assert table.values.flatten().tolist() == list(range(365))


def test_months_across_by_station_or_by_choice(read):
    text = "station,year,Jan,Feb,Mar,mean\nx,2001,1,2,3,2\ny,2001,4,5,6,5\n"
    assert read(text, "1month").values.tolist() == [[1, 4], [2, 5], [3, 6]]
    assert read(text, "1year", variable="mean").values.tolist() == [[2, 5]]
    assert read("year,Jan,Feb,Mar\n2001,1,2,3\n", "1year", sensors=["Mar"]).values.tolist() == [[3]]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("year,Jan,Feb,Mar\n2001,1,2,3\n", {"step_length": "1year"}, "each month.*1month.*sensors"),
        ("year,Nov,Dec,Jan\n2001,1,2,3\n", {"step_length": "1month"}, "their years are not known"),
        ("year,Jan,Feb,Mar\n2001,1,x,3\n", {"step_length": "1month"}, "line 2, column 'Feb'"),
        (written("time", "%H%M", NOON), {"step_length": 1, "start": 1158}, "holds a clock"),
        (written("date,Zeit", "%F,%H%M", NOON), {"step_length": "1min", "sensors": "a"}, "differ in 'Zeit'"),
        (written("date,time", "%F,%H:%M", NOON), {"step_length": "1min", "time_column": "date"}, r"\['date', 'time'\]"),
        (written("J,T", "%Y,%j", NEW_YEAR), {"step_length": "1d", "time_column": ["J", "T"]}, "set time_format"),
        ("date,PST,a\n2020-01-01,1159,1\n2020-01-01,1160,2\n", {"step_length": "1min"}, "differ in 'PST'"),
        ("Datum,Nr,a\n2020-01-01,7,1.5\n2020-01-01,9,2.5\n", {"step_length": "1d"}, "differ in 'Nr'"),
        ("date,city,a\n2020-01-01,Rome,9\n2020-01-01,Oslo,1\n", {"step_length": "1d"}, "set sensor_column"),
        ("date,a\n2020-01-01,1\n2O20-01-02,2\nEnd\n", {"step_length": "1d"}, "line 3.*not a date"),
        ("date,a\n2020-01-01,1\n2020-01-0", {"step_length": "1d"}, "line 3.*2 cells"),
        ("date,a\n2020-01-01,1\n,2\n", {"step_length": "1d"}, "line 3.*time is missing"),
        ("step,a\n0,1\n1,Ice\n", {}, "line 3.*'Ice'"),
        ("step,a\n0,1\nTotal,1\n1,2\n", {}, "line 3"),
        ('step,a\n0,1\n1,"2\n2,3\n', {}, "line 3: a quote"),
    ],
)
def test_what_would_be_misread_is_refused(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


@pytest.mark.parametrize(
    "footer",
    [
        "\na: height (m), at 10 m\n\nAgency, 2001-2020\n",
        "Total,3,7\nMean 2020,1.5,3.5\n1991-2020,1,3\n",
        '"Source": a 5" gauge\n1) provisional\n',
        "2020-01-02: gauge replaced\n(2 rows)\n",
        ",,\nNotes,,\n,see page 2,\n",
    ],
)
def test_a_footer_is_skipped_and_said(read, footer):
    for table_text in ("date,a,b\n2020-01-01,1,3\n2020-01-02,2,4\n", "site,2020-01-01,2020-01-02\na,1,2\nb,3,4\n"):
        if table_text.startswith("site") and footer.startswith("Total"):
            continue  # there it is a row like any other
        table = read(table_text + footer, "1d")
        assert table.values.tolist() == [[1, 3], [2, 4]]
        assert re.search(r"Skipped lines [45] to \d, below the data", table.notes[-1])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (written("Year,DOY,PST", "%Y,%j,%H%M", NOON), [[0.5], [1.5], [2.5], [3.5]]),
        (written("date,year,month,day,hour", "%F,%Y,%m,%d,%H", NEW_YEAR[::2]), [[0.5], [1.5]]),
        ("date,land,city,a\n2020-01-01,x,Rome,9\n2020-01-01,x,Oslo,1\n", [[1, 9]]),
        ("date,site,station,value\n2020-01-01,x,p,1\n2020-01-01,x,q,2\n", [[1, 2]]),
        ("date,site,station,value\n2020-01-01,x,p,1\n2020-01-01,x,q,2\n2020-01-01,y,p,3\n", [[1, 2, 3]]),
        ("time,a\n2020365,1\n2020366,2\n2021001,3\n", [[1], [2], [3]]),
        ("from,to,a\n2020-01-01,2020-01-02,1\n2020-01-02,2020-01-03,2\n", [[1], [2]]),
        ("Year,Jan,Feb,Mar\n2001,1,2,***\n", [[1], [2]]),
        ("week,a\n2015-W53,1\n2016-W01,2\n", [[1], [2]]),
    ],
)
def test_the_call_that_inspect_prints_gives_every_reading(tmp_path, capsys, text, values):
    (tmp_path / "obs.csv").write_text(text)
    inspect([str(tmp_path / "obs.csv")])
    call = capsys.readouterr().out.splitlines()[-1].strip()
    observations = eval(call, {"td": td, "operator": lambda x: x, "noise": 1.0})
    assert observations.values.tolist() == values
    assert observations.steps == list(range(len(values)))


def test_a_mean_of_rows_that_differ_says_how_to_keep_them_apart(read):
    text = "station,date,element,value\nx,2020-01-01,high,10\nx,2020-01-01,low,2\n"
    assert re.search(r"Took the mean.*differ in 'element'.*sensor_column", read(text, "1d").notes[0])
    with pytest.raises(InputError, match="differ in 'element'"):
        inspect(["obs.csv"])
    table = read(text, "1d", sensor_column=["station", "element"])
    assert table.sensors == ["x, high", "x, low"]
    assert table.values.tolist() == [[10, 2]]


def test_snap_is_advised_only_if_it_merges_nothing(read):
    with pytest.raises(InputError, match="set snap or irregular"):
        read("time,site,value\n2020-01-01 00:00,x,1\n2020-01-01 00:01,y,2\n", "1h")
    with pytest.raises(InputError, match="or set irregular"):
        read("time,site,value\n2020-01-01 00:00,x,1\n2020-01-01 00:01,x,2\n", "1h")


def test_each_place_of_a_step_is_a_sensor(read):
    rows = ["0,0,1,10", "1,2,3,30", "1,1,2,20", "1,2,5,50"]
    for ordered in (rows, rows[::-1]):
        table = read("step,x,u,v\n" + "\n".join(ordered), coordinates="x")
        assert table.sensors == ["u", "v", "u #2", "v #2"]
        assert_array_equal(table.values, [[1, 10, NAN, NAN], [2, 20, 4, 40]])
        assert_array_equal(table.locations[..., 0], [[0, 0, NAN, NAN], [1, 1, 2, 2]])
        assert table.counts[1].tolist() == [1, 1, 2, 2]
    table = read("step,sensor,x,value,std\n0,p,0,1,1\n0,q,5,2,2\n0,q,6,3,3\n0,q,,,\n", coordinates="x")
    assert table.sensors == ["p", "q", "q #2"]
    assert table.variances.tolist() == [[1, 4, 9]]
    assert table.locations.flatten().tolist() == [0, 5, 6]


def test_a_track_gives_the_kalman_filters_answer(read):
    read("step,x,height\n0,1,2.5\n1,2,3.5\n1,3,6.5\n", coordinates="x")
    track = td.read_observations("obs.csv", lambda x, locations: x * locations[..., 0], 1.0, coordinates="x")
    result = td.assimilate(lambda x: x, [[-1.0], [0.0], [1.0]], track, td.ETKF(), backend="torch")
    assert result.mean[0, -1].item() == pytest.approx((2.5 + 2 * 3.5 + 3 * 6.5) / (1 + 1 + 4 + 9), rel=1e-5)


@pytest.fixture
def workbook(tmp_path):
    def workbook(rows, stored=None, **options):
        """`stored` is what a spreadsheet program would put in each formula's cell: its attributes, and its value."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "made.xlsx")
        with zipfile.ZipFile(tmp_path / "made.xlsx") as made, zipfile.ZipFile(tmp_path / "obs.xlsx", "w") as saved:
            for name in made.namelist():
                content = made.read(name).decode()
                if stored is not None:
                    content = re.sub(
                        r"><f>(.*?)</f><v ?(/>|></v>)", rf" {stored[0]}><f>\1</f><v>{stored[1]}</v>", content
                    )
                saved.writestr(name, content)
        return read_table(tmp_path / "obs.xlsx", **options)

    return workbook


@pytest.mark.parametrize("midnight", [datetime.timedelta(hours=24), datetime.datetime(1900, 1, 1)])
def test_a_workbook_with_a_date_and_a_time(workbook, midnight):
    day = datetime.date(2020, 12, 31)
    clocks = [datetime.time(23), datetime.time(23, 30), midnight]
    rows = [["Date", "Time", "a"], *([day, clock, row + 0.5] for row, clock in enumerate(clocks))]
    assert_counts_rows(workbook([*rows, ["Total", None, "=SUM(C2:C4)"]], step_length="30min"), NEW_YEAR[:3])


def test_a_formula_is_never_a_silent_gap(workbook):
    rows = [["step", "a", "b"], [0, 1.5, 7], [1, 2.5, "=B3*2"]]
    for stored in (None, ("", "0")):
        with pytest.raises(InputError, match=r"line 3, column 'b'.*'=B3\*2' has no stored value"):
            workbook(rows, stored)
    with pytest.raises(InputError, match=r"line 3, column 'step'.*no stored value"):
        workbook([*rows[:2], ["=A2+1", "=B2", "=C2"]])
    assert workbook(rows, sensors="a").values.tolist() == [[1.5], [2.5]]
    assert workbook(rows, ("", "5")).values[1, 1] == 5
    assert np.isnan(workbook(rows, ('t="str"', "")).values[1, 1])
    assert "#DIV/0! on line 3" in workbook(rows, ('t="e"', "#DIV/0!")).notes[0]
