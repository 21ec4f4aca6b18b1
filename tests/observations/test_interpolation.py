"""Interpolation on fields with masks, levels and curved grids, and sensors' locations that have labels."""

import warnings

import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import identity
from scipy.interpolate import RegularGridInterpolator

import torchdarn as td

RNG = np.random.default_rng(0)
LAT = np.array([50.0, 51, 52.5, 53])
LON = np.arange(6.0)
PLACES = np.c_[RNG.uniform(51, 53, 5), RNG.uniform(0, 5, 5)]


def field(**axes):
    values = np.random.default_rng(1).normal(size=[*map(len, axes.values())])
    return xarray.DataArray(values, axes, list(axes), name="t")


def members(mean):
    return xarray.DataArray([-1.0, 0, 1], dims="member") + mean


def predicted(mean, locations, operator=None, values=None, **options):
    values = np.zeros((1, len(locations))) if values is None else values
    readings = td.Observations([0], values, operator or td.Interpolation(), 1.0, locations=locations)
    result = td.assimilate(identity, members(mean), readings, td.ETKF(), backend="torch", **options)
    return result.predicted_mean[0, 0].numpy()


def sphere(lat, lon):
    return td.Geometry.sphere(*(axis.ravel() for axis in np.meshgrid(lat, lon, indexing="ij")))


SEA = field(lat=LAT, lon=LON)
WANTED = RegularGridInterpolator((LAT, LON), SEA.values)(PLACES)
COAST = SEA.where((SEA.lat > 50) | (SEA.lon > 1))
WET = td.Geometry.sphere(*sphere(LAT, LON).points[COAST.notnull().values.ravel()].T)
LAYOUTS = {
    "as it is": COAST,
    "descending": COAST[::-1],
    "transposed": COAST.T,
    "stacked": COAST.stack(cell=["lon", "lat"]),
    "with one time": COAST.expand_dims(time=[np.datetime64("2020-01-01", "ns")]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_right_cells_are_read_beside_land(layout):
    for geometry in (None, sphere(LAT, LON), WET, COAST):
        assert predicted(LAYOUTS[layout], PLACES, td.Interpolation(geometry)) == pytest.approx(WANTED)


def test_at_a_coast_the_unmasked_cells_share_the_weight():
    places = np.array([[50.25, 1.5], [50.5, 0.5], [51, 1]])
    sums = RegularGridInterpolator((LAT, LON), COAST.fillna(0).values)(places)
    weights = RegularGridInterpolator((LAT, LON), COAST.notnull().values * 1.0)(places)
    assert predicted(COAST, places) == pytest.approx(sums / weights)
    state = torch.tensor(COAST.values[COAST.notnull()])
    assert td.Interpolation(WET)(state, places).numpy() == pytest.approx(sums / weights)


def test_nothing_is_read_across_an_isthmus():
    split = SEA.where(SEA.lon != 2)
    assert predicted(split, [[51, 1.9]]) == pytest.approx(SEA[1, 1].item())
    with pytest.raises(td.InputError, match=r"sensor 1 at \(51, 2\), where the field is masked"):
        predicted(split, [[51, 1], [51, 2]])


def test_a_flat_state_that_lacks_the_masked_cells_is_refused():
    with pytest.raises(td.InputError, match="needs a flat state of 24 variables, and it got 22"):
        td.Interpolation(sphere(LAT, LON))(torch.zeros(22), [[51, 1]])


def test_a_plane_made_by_hand_follows_the_mask_and_must_have_the_fields_order():
    plane = td.Interpolation(td.Geometry(sphere(LAT, LON).points))
    flat = COAST.rename(lat="y", lon="x")
    assert predicted(flat, PLACES, plane) == pytest.approx(WANTED)
    with pytest.raises(td.InputError, match="in another order than its cells"):
        predicted(flat[::-1], PLACES, plane)


@pytest.mark.parametrize("lon", [[0, 5, 10, 350, 355], [-10, -5, 0, 5, 10], [-175, -170, 170, 175, 180]])
def test_what_is_outside_a_grid_across_greenwich_or_the_date_line(lon):
    middle = 180 if 180 in lon else 0
    eastward = (np.array(lon) - middle + 180.0) % 360 - 180
    operator = td.Interpolation(sphere([45, 50], lon))
    state = torch.tensor(np.tile(eastward, 2))
    inside = np.array([-10, -2.5, 0, 7, 10])
    assert operator(state, np.c_[[47] * 5, middle + inside]).numpy() == pytest.approx(inside)
    for outside in (-11, 11, 100, 180):
        with pytest.raises(td.InputError, match="outside the grid's"):
            operator(state, [[47, middle + outside]])


DEPTHS = np.array([5.0, 100, 1000])
OCEAN = xarray.Dataset({"salt": field(depth=DEPTHS, lat=LAT, lon=LON), "height": COAST, "heat": 2 * SEA})


def test_each_sensor_reads_its_own_field_at_its_depth():
    places = np.c_[PLACES, [0, 50, 1000, 0, 0]]
    salt = RegularGridInterpolator((DEPTHS, LAT, LON), OCEAN.salt.values)(np.c_[[5, 50, 1000], PLACES[:3]])
    operator = td.Interpolation(field=["salt", "salt", "salt", "heat", "height"])
    for geometry in (None, td.Geometry.from_field(OCEAN, scales={"depth": 0.1})):
        assert predicted(OCEAN, places, operator, geometry=geometry) == pytest.approx([*salt, 2 * WANTED[3], WANTED[4]])
    assert predicted(OCEAN, PLACES, td.Interpolation(field="heat")) == pytest.approx(2 * WANTED)


@pytest.mark.parametrize(
    ("name", "places", "words"),
    [
        (None, PLACES, r"needs field= to be one of \['salt', 'height', 'heat'\]"),
        ("slat", PLACES, "not 'slat'"),
        (["heat", "height"], PLACES, "one for each of the 5 sensors"),
        ("salt", PLACES, "salt has levels, so each of the locations needs lat, lon, depth"),
        ("salt", [[51, 1, 2000]], "at 2000 in depth, outside the grid's 0 to 1000"),
        ("heat", [[np.nan, np.nan]], "NaN for sensor 0 at step 0, where it has a reading"),
    ],
)
def test_what_cannot_be_read_is_refused(name, places, words):
    with pytest.raises(td.InputError, match=words):
        predicted(OCEAN, places, td.Interpolation(field=name))


def test_a_curved_grid_across_the_date_line():
    def place(row, column):
        return 50 + row + 0.3 * column + 0.02 * row * column, (177 + 1.5 * column - 0.4 * row + 180) % 360 - 180

    lat, lon = place(*np.mgrid[:4, :6])
    curved = field(z=[0, 10], y=range(4), x=range(6)).assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    indices = RNG.uniform(0, [10, 3, 5], (30, 3))
    wanted = RegularGridInterpolator(([0, 10], range(4), range(6)), curved.values)(indices)
    places = np.column_stack([*place(*indices.T[1:]), indices[:, 0]])
    assert predicted(curved.transpose("x", "z", "y")[:, ::-1], places) == pytest.approx(wanted)
    with pytest.raises(td.InputError, match=r"sensor 0 at \(50, -176, 0\), outside the grid"):
        predicted(curved, [[50, -176, 0]])


def test_a_curved_grid_is_followed_round_the_globe_and_over_the_pole():
    row, column = np.mgrid[:9, :36]
    ring = field(y=range(9), x=range(36))
    ring = ring.assign_coords(lat=(("y", "x"), 50.0 + row), lon=(("y", "x"), 10.0 * column + row))
    assert predicted(ring, [[50, 355]]) == pytest.approx((ring[0, 0] + ring[0, -1]).item() / 2)
    east, north = np.mgrid[-4.5:5, -4.5:5]  # in degrees from the pole
    polar = {"lat": (("y", "x"), 90 - np.hypot(east, north)), "lon": (("y", "x"), np.degrees(np.arctan2(north, east)))}
    cap = xarray.DataArray(east, polar, ["y", "x"])
    assert predicted(cap, [[90, 0], [89.8, 180], [87, 60]]) == pytest.approx([0, -0.2, 1.5], abs=1e-3)


NAMES = list("abcde")
STATIONS = pandas.DataFrame({"name": NAMES, "Longitude": PLACES[:, 1], "lat": PLACES[:, 0]}, NAMES)[::-1]
LABELLED = {
    "a DataFrame": STATIONS,
    "a Dataset": STATIONS.to_xarray(),
    "a DataArray": xarray.DataArray(STATIONS[["Longitude", "lat"]]).T,
    "a dict": {"lon": PLACES[:, 1], "lat": PLACES[:, 0]},
}


@pytest.mark.parametrize("kind", LABELLED)
def test_locations_are_matched_by_their_labels(kind):
    values = pandas.DataFrame([[0.0] * 5], columns=NAMES)
    assert predicted(COAST, LABELLED[kind], values=values) == pytest.approx(WANTED)


def test_locations_with_other_labels_are_refused():
    values = pandas.DataFrame([[0.0] * 5], columns=NAMES)
    with pytest.raises(td.InputError, match="locations lacks 'e'"):
        predicted(COAST, STATIONS.drop(columns="name").rename(index={"e": "f"}), values=values)
    with pytest.raises(td.InputError, match="lacks lon; name its coordinates lat, lon"):
        predicted(COAST, STATIONS.rename(columns={"Longitude": "east"}), values=values)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_a_track_is_matched_by_its_dates(order):
    days = pandas.date_range("2024-01-01", periods=5)
    track = pandas.DataFrame({"lon": PLACES[:, 1], "lat": PLACES[:, 0]}, days)[::-1]
    values = pandas.Series(WANTED[1:4], days[1:4]).iloc[order]
    readings = td.Observations(values, operator=td.Interpolation(), noise=1.0, step_length="1d", locations=track)
    result = td.assimilate(identity, members(COAST), readings, td.ETKF(), backend="torch")
    assert result.predicted_mean[0, :, 0].numpy() == pytest.approx(WANTED[1:4])


def test_true_latitudes_are_turned_onto_a_rotated_grid():
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40}
    grid = field(rlat=[-1.0, 0, 1], rlon=[359.0, 360, 361])
    origin = pandas.DataFrame({"lat": [50.0], "lon": [10.0]})
    known = grid.assign_coords(crs=((), 0, pole | {"grid_north_pole_longitude": -170}))
    assert predicted(known, origin) == pytest.approx(grid[1, 1].item())
    with pytest.raises(td.InputError, match="pole is not known"):
        predicted(grid, origin)


@pytest.mark.parametrize(
    "filter",
    [td.LETKF(localization=200.0), td.EAKF(localization="adaptive"), td.EnKF(localization="auto"), td.GuardedMAP()],
)
def test_a_sensor_that_reaches_no_variable_is_said(filter):
    def run(place):
        buoy = td.Observations([1, 2], [1.0, 1.0], lambda x: x[..., 2, 3], 0.1, locations=[[(52.5, 3)], [place]])
        td.assimilate(identity, members(SEA), buoy, filter, backend="torch")

    with pytest.warns(UserWarning, match=r"sensor 0 reaches no variable: it is at \(3, 52.5\)"):
        run((3, 52.5))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "sensor 0 reaches")
        run((52.4, 3.2))


def test_so_is_one_that_is_far_from_what_it_reads():
    buoy = td.Observations([1], [1.0], lambda x: x[..., 1, 8], 0.1, locations=[(8, 1)])
    square = members(field(lat=range(10), lon=range(10)))
    with pytest.warns(UserWarning, match="sensor 0 reaches no variable that it reads"):
        td.assimilate(identity, square, buoy, td.LETKF(localization=100.0), backend="torch")
