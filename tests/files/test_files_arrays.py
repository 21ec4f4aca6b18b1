"""Ensembles, means, covariances and coordinates in files."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from torchdarn.errors import InputError
from torchdarn.files import read_array, read_named_array

ARRAY = np.array([[1.5, -2], [3, 4.25]])
NAMES = ["x", "y"]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_named_array(tmp_path / "a.csv", "ensemble", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5,-2\n3,4.25", None),
        ("x,y\r\n1.5,-2\r\n\r\n,\r\n3,4.25\r\n", NAMES),
        ("Première série\nx;y\n1,5;-2\n3;4,25\n", NAMES),
        ("First ensemble,\n1.5,-2,\n3,4.25,\n", None),
        ("x\ty\n1.5\t-2\n3\t4.25\n", NAMES),
        ("# x y\n 1.5e+00  -2.0e+00\n 3.0e+00  4.25\n", NAMES),
        (",x,y\n0,1.5,-2\n1,3,4.25\n", NAMES),
        (",x,y\nx,1.5,-2\ny,3,4.25\n", NAMES),
        (",0,1\n0,1.5,-2\n1,3,4.25\n", ["0", "1"]),
    ],
)
def test_text_forms(read, text, names, encoding):
    array, found = read(text, encoding)
    assert_array_equal(array, ARRAY, strict=True)
    assert found == names


def test_text_is_always_two_dimensional(read):
    assert [read(text)[0].shape for text in ("1\n2\n", "1,2\n", "7", "mean\n1.5\n")] == [(2, 1), (1, 2), (1, 1), (1, 1)]


def test_missing_values_if_allowed(read):
    assert_array_equal(read("1,\n,\nNA,4\n", allow_nan=True)[0], [[1, np.nan], [np.nan, np.nan], [np.nan, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,\n", "line 2, column 2.*missing"),
        ("NA,NA\n3,4\n", "line 1.*missing"),
        ("1,abc\n3,4\n", "line 1.*not a number"),
        ("1.o\n2\n", "line 1.*not a number"),
        ("1,2\ninf,4\n", "line 2.*not finite"),
        ("1,2\n3,4,5\n", "line 2: line 1 has 2 cells"),
        ("x,y\n1,5,2,5\n", "line 2: line 1 has 2 cells"),
        ("1\n\n3\n", "line 2.*lost value"),
        ("1.234;2\n", "line 1.*thousands"),
        ("0,1\n1.5,2.5\n", "line 1.*header"),
        ("mean\n1,5\n2,5\n", "line 2.*decimal commas"),
        ("x,y\n", "no rows"),
    ],
)
def test_text_refusals(read, text, message):
    with pytest.raises(InputError, match=rf"^ensemble: .*a\.csv: .*{message}"):
        read(text)


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.arange(8).reshape(2, 2, 2).T)
    assert_array_equal(read_array(path, "mean"), np.arange(8.0).reshape(2, 2, 2).T, strict=True)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="not a whole"):
        read_array(path, "mean")
    for array, message in [([1, None], "plain numbers"), ([1j], "real"), ([1, np.nan], r"index \[1\]"), ([], "real")]:
        np.save(path, np.array(array))
        with pytest.raises(InputError, match=message):
            read_array(path, "mean")


def test_netcdf(tmp_path):
    path, dataset = tmp_path / "a.nc", xr.Dataset({"x": (("member", "state"), ARRAY)}, {"state": NAMES})
    dataset.to_netcdf(path)
    array, names = read_named_array(path, "ensemble")
    assert (array.tolist(), names) == (ARRAY.tolist(), NAMES)
    dataset.assign(z=dataset.x).to_netcdf(path)
    with pytest.raises(InputError, match=r"one data variable.*'x', 'z'"):
        read_array(path, "ensemble")
