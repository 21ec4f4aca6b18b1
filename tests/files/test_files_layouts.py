"""Old dates, weeks, quarters, dates across, intervals, times that miss the steps, and files that are not text."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas
import pytest

from torchdarn.errors import InputError
from torchdarn.files import limits, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "file", **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "steps", "first"),
    [
        ("DATE,a\n17991231,1\n18000101,2", {"step_length": "1d"}, [0, 1], "1799-12-31"),
        ("DATE,a\n186312,1\n186401,2", {"step_length": "1month"}, [0, 1], "1863-12-01"),
        ("year,week,a\n2020,52,1\n2020,53,2\n2021,1,3", {"step_length": "1w"}, [0, 1, 2], "2020-12-21"),
        ("YEAR,WEEK,a\n2014,53,1\n2015,1,2\n2015,52,3\n2016,1,4", {"step_length": "1w"}, [0, 1, 52, 53], "2014-12-28"),
        ("year,week,a\n2015,52,1\n2016,1,2", {"step_length": "1w"}, [0, 1], "2015-12-27"),
        ("year,quarter,a\n1959,3,1\n1959,4,2\n1960,2,3", {"step_length": "3month"}, [0, 1, 3], "1959-07-01"),
        ("year,quarter,a\n1959.0,1.0,1\n1959.0,2.0,2", {"step_length": "1month"}, [0, 3], "1959-01-01"),
        ("year,quarter,a\n2010,3,1", {"step_length": "3month"}, [0], "2010-07-01"),
        ("Qtr;Year;a\nQ3;1959;1\nQ4;1959;2", {"step_length": "3month"}, [0, 1], "1959-07-01"),
        ("date,a\n1959Q4,1\n1960-q1,2\nQ2 1960,3", {"step_length": "3month"}, [0, 1, 2], "1959-10-01"),
        ("date,a\n2015-W53,1\n2016-W01,2", {"step_length": "1w"}, [0, 1], "2015-12-28"),
        ("Year Mnth Day a\n2000 12 31 1\n2001 01 01 2", {"step_length": "1d"}, [0, 1], "2000-12-31"),
        ("TIMESTAMP_START,TIMESTAMP_END,a\n201101010000,201101010030,1", {"step_length": "1h"}, [0], "2011-01-01"),
        ("date,a\n1/30/20,1\n2/1/20,2", {"step_length": "1d"}, [0, 2], "2020-01-30"),
        (
            "time,a\n2004-10-04,1\n2004-10-13 14:00,2\n2004-10-23 03:00,3",
            {"step_length": "1d", "snap": True},
            [0, 10, 19],
            "2004-10-04",
        ),
        (
            "time,a\n2004-01-01,1\n2004-01-28,2\n2004-03-09,3",
            {"step_length": "1month", "snap": True},
            [0, 1, 2],
            "2004-01-01",
        ),
    ],
)
def test_times(read, text, options, steps, first):
    table = read(text, **options)
    assert table.steps.tolist() == steps and table.times[0] == np.datetime64(first) and table.sensors == ["a"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("DATE,a\n18631231,1\n18640101,2", {"step_length": 1, "start": 18631231}, "holds dates"),
        ("DATE,a\n186312,1\n186401,2", {"step_length": 1, "start": 186312}, "looks like a month"),
        ("year,week,a\n2013,52,1\n2013,53,2", {"step_length": "1w"}, "line 3: 2013 has no week 53"),
        ("year,quarter,a\n2013,4,1\n2013,5,2", {"step_length": "3month"}, "line 3: '2013 5'.*a quarter must be"),
        ("place,2020-01-01,2020-01-02\nA,1,2\nB,3,x", {"step_length": "1d"}, "line 3, column '2020-01-02'"),
        ("place,1/2/20,1/3/20\nA,1,2", {"step_length": "1d"}, "date_order"),
        (gzip.compress(b"step,a\n1,2\n", mtime=0)[:-9], {}, "cut off"),
        ("step,a\n1,2", {"sheet": "one"}, "sheet is for Excel"),
    ],
)
def test_what_is_refused(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


def test_a_quarter_beside_a_row_for_each_year_is_a_measurement(read):
    assert read("year,quarter\n2013,4\n2014,2", step_length="1year").values.flatten().tolist() == [4, 2]


def test_a_column_for_each_date(read):
    table = read("State;Land;Lat;30.01.2020;01.02.2020\n;North;60,5;0;1,5\nEast;South;-30;2;\n", step_length="1d")
    assert table.sensors == ["North", "East, South"] and table.steps.tolist() == [0, 2]
    assert np.array_equal(table.values, [[0, 2], [1.5, np.nan]], equal_nan=True)


def test_taking_a_column_for_an_error_is_said_and_can_be_turned_off(read):
    text = "step,T,T_SIGMA\n1,10,0.2"
    assert "Took 'T_SIGMA' for errors" in read(text).notes[0] and not read(text, error_kind="std").notes
    assert read(text, error_kind="ignore").variances is None and read(text, sensors=["T", "T_SIGMA"]).values.shape == (
        1,
        2,
    )


FRAME = pandas.DataFrame(
    {"a": [1.234, np.nan], "b": [1 / 3, 2e-9]}, pandas.date_range("2024-01-02", periods=2, name="date")
)


@pytest.mark.parametrize("kind", ["gzip", "bz2", "xz", "zip", "excel", "parquet"])
def test_a_frame_comes_back_from_every_container(read, tmp_path, kind):
    path, text = tmp_path / "saved.xlsx", FRAME.to_csv().encode()
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("obs.csv", text)
    elif kind in ("excel", "parquet"):
        getattr(FRAME, f"to_{kind}")(path)
    else:
        path.write_bytes({"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].compress(text))
    table = read(path.read_bytes(), step_length="1d")
    assert (
        table.values == pytest.approx(FRAME.to_numpy(), rel=1e-15, nan_ok=True) and (table.times == FRAME.index).all()
    )


def test_a_workbook_with_two_sheets_needs_one_named(read, tmp_path):
    with pandas.ExcelWriter(tmp_path / "two.xlsx") as book:
        FRAME.to_excel(book, sheet_name="raw")
        (2 * FRAME).to_excel(book, sheet_name="scaled", startrow=2)
    with pytest.raises(InputError, match="set sheet to one"):
        read((tmp_path / "two.xlsx").read_bytes(), step_length="1d")
    assert read((tmp_path / "two.xlsx").read_bytes(), step_length="1d", sheet="scaled").values[0, 0] == 2.468


def test_unpacking_stops_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, it is over the limit"):
        read(gzip.compress(b"0" * 10**5))


@pytest.mark.parametrize(
    "text",
    [
        "site,lat,2020-01-30,2020-01-31,remarks\na,60.5,0,1,checked\nb,n/a,2,3,\nc,1,4,5,late\n",
        "2020-01-31,2020-01-30,lat,site\n1,0,60.5,a\n3,2,(30),b\n5,4,1,c\n",
        "site,lat,2020-01-30,2020-01-31\n,deg,cases,cases\na,60.5,0,1\nb,2,2,3\nc,1,4,5\n",
    ],
)
def test_dates_across_with_remarks_units_or_labels_last(text, tmp_path):
    (tmp_path / "cases.csv").write_text(text)
    table = read_table(tmp_path / "cases.csv", step_length="1d")
    assert table.sensors == ["a", "b", "c"] and table.values.tolist() == [[0, 2, 4], [1, 3, 5]]
