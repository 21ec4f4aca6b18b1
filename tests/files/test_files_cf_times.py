"""The units and calendars of CF times, on the way in and on the way out."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from torchdarn.errors import InputError
from torchdarn.files import read_table


@pytest.fixture
def write(tmp_path):
    def write(times, file="obs.nc", name="time", **attributes):
        with netCDF4.Dataset(tmp_path / file, "w") as dataset:
            dataset.createDimension(name, len(times))
            dataset.createVariable(name, "f8", (name,))[:] = times
            dataset[name].setncatts(attributes)
            dataset.createVariable("y", "f8", (name,))[:] = np.ones(len(times))
        return tmp_path / file

    return write


@pytest.mark.parametrize(
    ("units", "one_later"),
    [
        ("hours since 1992-10-8 15:15:42.5 -6:00", "1992-10-08T22:15:42.5"),
        ("hours since 1992-10-08 15", "1992-10-08T16"),
        ("hours since 1992-10-08T15Z", "1992-10-08T16"),
        ("hours since 1992-10-08 15 -6", "1992-10-08T22"),
        ("hours since 1992-10-08 15:00-0600", "1992-10-08T22"),
        ("hours since 1992-10-08 15:00 +530", "1992-10-08T10:30"),
        ("hours since 1992-10-08 15:00 -0:30", "1992-10-08T16:30"),
        ("hours since 1992-10-08 15:00 5:30", "1992-10-08T10:30"),
        ("hours since 1992-10-08 15:00:00 0:00", "1992-10-08T16"),
        ("hours since 1992-10-08 15:00:00 +0000 UTC", "1992-10-08T16"),
        ("hours since 1992-10-08_3:5:7", "1992-10-08T04:05:07"),
        ("hours since 19921008T151542.5+01", "1992-10-08T15:15:42.5"),
        ("hours since 1992-10-08-06:00:00", "1992-10-08T07"),
        ("hours since 19921008 1515", "1992-10-08T16:15"),
        (" Hours  SINCE  1992-10-08   15:15 utc ", "1992-10-08T16:15"),
        ("d after 1992-10", "1992-10-02"),
        ("min from 1992", "1992-01-01T00:01"),
        ("s@1992-10-08 UTC", "1992-10-08T00:00:01"),
        ("weeks ref 1992-10-08", "1992-10-15"),
        ("us since 1992-10-08", "1992-10-08T00:00:00.000001"),
        ("days since 1582-10-04 12", "1582-10-15T12"),
    ],
)
def test_reference_times(write, units, one_later):
    assert read_table(write([1], units=units), step_length="1h").times[0] == np.datetime64(one_later)


@pytest.mark.parametrize(
    "reference",
    [
        *("1992-10-08 15:00 EST", "1992-10-08 3:00 PM", "1992-10-08 15 10", "1992-10-08 15.5", "1992-10-08 -6:00"),
        *("1992-10-08 25:00", "1992-10-08 15:60", "1992-10-08 15:00 +25", "1992-10-08 15:00 UTC+1", "1992-10 15"),
        *("1992-02-30", "8/10/1992", "launch"),
    ],
)
def test_a_reference_time_that_is_not_understood_is_refused(write, reference):
    with pytest.raises(InputError, match=r"obs\.nc: 'time' cannot be read as .* write its units like"):
        read_table(write([1], units=f"hours since {reference}"), step_length="1h")


def test_a_zone_counts_for_start_and_for_months(write):
    path = write([0, 31, 60], units="days since 2000-01-01 00:00 +1:00")
    assert read_table(path, step_length="1month", start="1999-12-01 00:00+01:00").steps.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="must both name a zone"):
        read_table(path, step_length="1h", start="1999-12-31")


def test_times_after_a_date_may_be_read_as_model_times(write):
    path = write([2, 4], name="valid", units="days after 2000-01-01")
    assert read_table(path, step_length=2).steps.tolist() == [1, 2]


CALENDARS = [
    ({"units": "days since 2000-02-28", "calendar": "noleap"}, ["2000-02-28", "2000-03-02"]),
    ({"units": "days since 2001-02-28", "calendar": "noleap"}, ["2001-02-28", "2001-03-02"]),
    ({"units": "days since 2001-02-28", "calendar": "all_leap"}, ["2001-02-28", "2001-03-01"]),
    ({"units": "days since 1900-02-27", "calendar": "Julian"}, ["1900-02-27", "1900-02-29"]),
    ({"units": "h since 2000-2-30 15 -6", "calendar": "360_day"}, ["2000-02-30T21:00:00", "2000-02-30T23:00:00"]),
    ({"units": "days since 1-1-1", "calendar": "none"}, "days since 1-1-1 (none calendar)"),
    ({"units": "months since 2000-01-01"}, "months since 2000-01-01 (standard calendar)"),
    ({"units": "days since 1-1-1", "month_lengths": [34] * 12}, "days since 1-1-1 (user-defined calendar)"),
]


def test_the_analysis_keeps_the_calendar_of_its_file(write, run):
    """The files hold the same numbers, so only their attributes keep their analyses apart."""
    files = [write([0, 2], f"{index}.nc", **attributes).name for index, (attributes, _) in enumerate(CALENDARS)]
    folder = run(
        "model=lorenz63 observation=linear observation.stride=3 filter=etkf backend=torch log.tensorboard=false "
        f"observation.step_length=1 +grid.observation.file=[{','.join(files)}]"
    )["folder"]
    for number, (attributes, meaning) in enumerate(CALENDARS, start=1):
        stem = "analysis" if number == 1 else f"analysis_{number}"
        with netCDF4.Dataset(folder / f"{stem}.nc") as dataset:
            np.testing.assert_equal(
                dataset["time"].__dict__, attributes | {"long_name": "time", "standard_name": "time"}
            )
            assert dataset["time"][:].tolist() == [0, 2]
        table = pd.read_csv(folder / f"{stem}.csv")
        assert table["time"].tolist() == [0, 2]
        if isinstance(meaning, list):
            assert table["calendar_date"].tolist() == meaning
        else:
            assert table["time_units"].tolist() == [meaning] * 2
