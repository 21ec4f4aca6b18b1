"""Where the cells of an xarray ensemble are: CF's rules, what is said of them, and how it is overridden."""

import warnings

import netCDF4
import numpy as np
import pandas
import pytest
import torch
import xarray
from helpers import identity

import torchdarn as td
from torchdarn.numerics import cf

NORTH = {"units": "degrees_north"}
EAST = {"units": "degrees_east"}
DAYS = np.arange("2020-01-01", "2020-01-03", dtype="datetime64[D]")


def haversine(points):
    north, east = np.radians(points[:, :2]).T
    across = np.cos(north) * np.cos(north[:, None]) * np.sin((east - east[:, None]) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((north - north[:, None]) / 2) ** 2 + across))


def distances(geometry):
    return geometry.distances(geometry.points, geometry.points)


def field(members=8, **axes):
    values = np.random.default_rng(0).normal(size=(members, *map(len, axes.values())))
    return xarray.DataArray(values, axes, ["member", *axes], name="t")


def first_cell(x):
    x = x["t"] if isinstance(x, dict) else x
    return x[..., 0, 0]


def assimilate(ensemble, operator=first_cell, filter=None, model_noise=0.0, steps=(1,), **options):
    readings = td.Observations(steps, [1.0] * len(steps), operator, 0.01)
    return td.assimilate(identity, ensemble, readings, filter or td.ETKF(), model_noise, backend="torch", **options)


def response(ensemble, operator=first_cell, **options):
    """The change of every cell over that of the first, which is their correlation in the model noise."""
    noise = td.Correlated(1.0, 150)
    mean = assimilate(0 * ensemble, operator, td.ETKF(exact_noise=True), noise, **options).mean[0, 0].numpy()
    return mean / mean[0]


ROW, COLUMN = np.mgrid[:2, :3]
LATITUDES = 50 + ROW + 0.3 * COLUMN
LONGITUDES = 1.5 * COLUMN - 0.4 * ROW
APART = haversine(np.c_[LATITUDES.ravel(), LONGITUDES.ravel()])
YX = ("y", "x")
CURVED = field(12, y=range(2), x=range(3)).drop_vars(YX)


def curved(north, east, scale=1.0):
    return CURVED.assign_coords(a=(YX, LATITUDES * scale, north), b=(YX, LONGITUDES * scale, east))


TRUE = curved(NORTH, EAST)
WITH_OTHERS = TRUE.assign_coords(c=(YX, LATITUDES + ROW, NORTH), d=(YX, LONGITUDES, EAST))
SPELLINGS = {
    "degree_N": curved({"units": "degree_N"}, {"units": "degree_E"}),
    "degreesN": curved({"units": "degreesN"}, {"units": "degreesE"}),
    "standard names": curved({"standard_name": "latitude"}, {"standard_name": "longitude", "units": "degrees"}),
    "radians": curved(*({"standard_name": name, "units": "radian"} for name in ("latitude", "longitude")), np.pi / 180),
    "data variables": TRUE.reset_coords(),
    "nominal axes": TRUE.assign_coords(y=("y", [50, 50.1], NORTH), x=("x", [0, 0.1, 0.2], EAST)),
    "the attribute coordinates": WITH_OTHERS.assign_attrs(coordinates="a b"),
    "repeated for each member": xarray.concat(list(TRUE), "member", coords="all"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_latitudes_and_longitudes_are_found_by_the_rules_of_cf(name):
    assert distances(td.Geometry.from_field(SPELLINGS[name])) == pytest.approx(APART, abs=1e-6)


def test_a_run_uses_them_and_says_so_in_one_line(capsys):
    sea = TRUE.where(ROW + COLUMN < 3).rename(member="member_id").reset_coords()
    sea["t"] = 0 * sea.t
    found = assimilate(sea, filter=td.ETKF(exact_noise=True), model_noise=td.Correlated(1.0, 150)).mean[0, 0].numpy()
    assert found / found[0] == pytest.approx(np.exp(-APART[0, :5] / 150), abs=1e-6)
    assert capsys.readouterr().err == (
        "note: 12 members along member_id; t (y: 2, x: 3) with 1 masked; "
        "distances in km on the sphere, from a and b (degrees)\n"
    )


def test_a_fit_says_it_once(capsys):
    readings = td.Observations(range(1, 6), np.sin(np.arange(5)), first_cell, 0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        td.fit(identity, TRUE, readings, td.ETKF(), 0.1, unknown="noise", max_rounds=1, backend="torch", progress=False)
    assert capsys.readouterr().err.count("note: 12 members") == 1


def test_two_readings_are_refused_until_one_is_chosen():
    with pytest.raises(td.InputError, match=r"latitude of t could be a or c; say which with .*from_field"):
        assimilate(WITH_OTHERS)
    chosen = td.Geometry.from_field(WITH_OTHERS, latitude="a", longitude="b")
    assert response(WITH_OTHERS, geometry=chosen) == pytest.approx(np.exp(-APART[0] / 150), abs=1e-6)


def test_a_mesh_has_its_geometry_and_stays_a_list_of_variables():
    mesh = TRUE.stack(cell=YX).drop_vars(["cell", *YX])
    assert response(mesh, lambda x: x[..., :1]) == pytest.approx(np.exp(-APART[0] / 150), abs=1e-6)
    assert assimilate(mesh, lambda x: x[..., :1]).to_xarray()["mean"].sel(variable="x4").a == LATITUDES[1, 1]


def test_projected_axes_are_flat_even_if_they_are_staggered_or_stacked():
    plane = field(y=[0.0, 30], x=[0.0, 40])
    plane.x.attrs["axis"] = "X"
    shifted = plane.rename(x="x_u").assign_coords(x_u=("x_u", [20.0, 60], {"axis": "X"}))
    both = td.Geometry.from_field(xarray.Dataset({"t": plane, "u": shifted}))
    assert distances(both)[0] == pytest.approx([0, 40, 30, 50, 20, 60, np.hypot(20, 30), np.hypot(60, 30)])
    assert distances(td.Geometry.from_field(plane.stack(cell=YX)))[0] == pytest.approx([0, 40, 30, 50])
    wrapped = td.Geometry.from_field(plane, period={"x": 50}, scales={"x": 4})
    assert distances(wrapped)[0] == pytest.approx([0, 40, 30, 50])
    assert wrapped.reach(2) == pytest.approx(40)


POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
POLE["grid_north_pole_longitude"] = -162.0


def rotated():
    grid = field(rlat=[-23.375, 0, 21.835], rlon=[-28.375, 0, 18.155])
    return grid.assign_coords(pole=((), 0, POLE)).assign_attrs(grid_mapping="pole")


def test_a_rotated_grid_is_on_the_sphere():
    # The corners of the EURO-CORDEX domain, and the origin, which lies opposite the pole.
    true = np.array([[21.988, -10.064], [50.75, 18], [66.690, 64.964]])
    assert np.transpose(cf.to_rotated(*true.T, POLE)) == pytest.approx(
        np.array([[-23.375, -28.375], [0, 0], [21.835, 18.155]]), abs=2e-3
    )
    assert distances(td.Geometry.from_field(rotated()))[::4, ::4] == pytest.approx(haversine(true), abs=0.3)


DEEP = field(40, depth=[5.0, 100, 4000], lat=[0.0, 1, 2], lon=[0.0, 1])


def at_the_surface(x):
    return x[..., 0, 0, 0]


def test_depth_that_does_not_count_is_warned_of_where_distances_matter():
    with pytest.warns(UserWarning, match=r"all levels of depth are one place.*scales=\{'depth'"):
        assert response(DEEP, at_the_surface)[::6] == pytest.approx(1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "all levels")
        assimilate(DEEP, at_the_surface)
        response(DEEP, at_the_surface, geometry=td.Geometry.from_field(DEEP, scales={"depth": 0}))


def test_depth_counts_by_its_scale_whatever_the_order_of_the_field_that_gave_it():
    source = DEEP.isel(member=0, depth=slice(None, None, -1)).T
    found = response(DEEP, at_the_surface, geometry=td.Geometry.from_field(source, scales={"depth": 0.5}))
    assert found[::6] == pytest.approx(np.exp(-np.array([0, 95, 3995]) * 0.5 / 150), abs=1e-6)


def test_distances_and_neighbours_with_depth():
    wide = field(depth=[0.0, 700, 4000], lat=[-60.0, 0, 10, 80], lon=[0.0, 30, 170, 350])
    geometry = td.Geometry.from_field(wide, scales={"depth": 2})
    depths = geometry.points[:, 2]
    wanted = np.hypot(haversine(geometry.points), 2 * (depths - depths[:, None]))
    assert distances(geometry) == pytest.approx(wanted, abs=1e-3)
    near = geometry.neighbours(geometry.points, geometry.points, 8100)[1]
    assert np.isfinite(near).sum(1).tolist() == (wanted <= 8100).sum(1).tolist()


def test_a_surface_field_lies_at_the_top_level():
    both = xarray.Dataset({"t": DEEP[:, ::-1], "height": DEEP.isel(depth=0, drop=True)})
    assert td.Geometry.from_field(both, scales={"depth": 1}).points[-1].tolist() == [2, 1, 5]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scales": {"z": 1}}, "scales names 'z', and the field's numeric coordinates are"),
        ({"scales": {"depth": -1}}, r"scales\['depth'\] must be at least 0"),
        ({"scales": {"lat": 2}}, "lat is an angle"),
        ({"scales": 0.5}, "scales must be a dict"),
        ({"axes": ["depth"], "latitude": "lat"}, "leave one out"),
    ],
)
def test_bad_choices_are_refused(options, words):
    with pytest.raises(td.InputError, match=words):
        td.Geometry.from_field(DEEP, **options)


def test_a_geometry_of_another_grid_is_refused():
    with pytest.raises(td.InputError, match="coordinate lat is not the ensemble's"):
        assimilate(DEEP, at_the_surface, geometry=td.Geometry.from_field(DEEP.assign_coords(lat=DEEP.lat + 0.5)))


SEA = field(lat=[50.0, 51, 52], lon=[0.0, 1, 2, 3])


def test_a_sphere_made_by_hand_must_have_the_cells_order():
    by_hand = td.Geometry.sphere(*(axis.ravel() for axis in np.meshgrid(SEA.lat, SEA.lon, indexing="ij")))
    assert response(SEA, geometry=by_hand) == pytest.approx(response(SEA))
    for ensemble in (SEA[:, ::-1], SEA.T):
        with pytest.warns(UserWarning, match="in another order than theirs"):
            response(ensemble, geometry=by_hand)


def test_members_are_known_by_their_standard_name_too():
    named = SEA.rename(member="e").assign_coords(e=("e", range(8), {"standard_name": "realization"}))
    assert torch.equal(assimilate(named.transpose("lat", "e", "lon")).mean, assimilate(SEA).mean)


@pytest.mark.parametrize(
    ("ensemble", "words"),
    [
        (SEA.rename(member="draw"), r"none is named member.*rename\(draw='member'\)"),
        (SEA.rename(member="run"), r"rename\(run='member'\)"),
        (SEA.rename(member="draw", lat="i", lon="j"), "none is named member"),
        (SEA.rename(member="draw").to_dataset(), "none is named member"),
        (SEA[0], r"xarray\.concat"),
        (SEA.rename(member="number").expand_dims(ens=2), "members could lie along ens or number"),
    ],
)
def test_members_under_an_unknown_name_are_never_experiments(ensemble, words):
    with pytest.raises(td.InputError, match=words):
        assimilate(ensemble)


def test_a_plain_array_in_xarray_still_goes_by_its_order():
    for dimensions in (None, ["case", "draw", "state"], ["batch", "draw", "cell"]):
        result = assimilate(xarray.DataArray(SEA.values, dims=dimensions), lambda x: x[..., :1])
        assert result.ensemble.shape == (8, 3, 4)


def test_arrays_on_the_grid_are_matched_by_their_coordinates():
    sea = SEA.assign_coords(lat=[50.1, 51.1, 52.1], lon=[-2.0, -1, 0, 1]).where(SEA.lon.values < 3)
    noise = abs(sea[0])
    truth = sea[1:3].rename(member="time")
    wanted = assimilate(sea, model_noise=noise.values[:, :3].ravel(), truth=truth.values[..., :3].reshape(2, 9))

    def shuffled(array):
        array = array.assign_coords(lat=array.lat.astype(np.float32), lon=array.lon % 360).sortby("lon")
        return array.isel(lat=slice(None, None, -1)).rename(lat="latitude").T

    found = assimilate(sea, model_noise=shuffled(noise), truth=shuffled(truth))
    assert torch.equal(found.mean, wanted.mean) and torch.equal(found.rmse, wanted.rmse)


def test_a_noise_for_each_experiment_is_no_matrix():
    noise = xarray.DataArray([0.0, 1.0], dims="experiment") + 0 * SEA[0]
    wanted = assimilate(SEA, model_noise=[[[0.0]], [[1.0]]])
    assert torch.allclose(assimilate(SEA, model_noise=noise).mean, wanted.mean)


def test_a_noise_along_a_line_is_matched_too():
    line = field(x=[3.0, 2, 1])
    noise = xarray.DataArray([0.0, 0, 5], {"x": [1.0, 2, 3]})
    found, wanted = (assimilate(line, lambda x: x[..., :1], model_noise=one) for one in (noise, [5.0, 0, 0]))
    assert torch.equal(found.mean, wanted.mean)


def test_the_variances_of_a_correlated_noise_are_matched_too():
    cells = SEA.stack(cell=["lat", "lon"])
    variances = abs(cells[0])
    noises = td.Correlated(variances[::-1], 100), td.Correlated(variances.values, 100)
    found, wanted = (assimilate(cells, lambda x: x[..., :1], model_noise=noise) for noise in noises)
    assert torch.equal(found.mean, wanted.mean)


def test_stations_with_places_are_still_known_by_their_names():
    stations = field(site=["a", "b"]).assign_coords(lat=("site", [1.0, 2]), lon=("site", [0.0, 0]))
    noises = {"b": 0.0, "a": 5.0}, [5.0, 0]
    found, wanted = (assimilate(stations, lambda x: x[..., :1], model_noise=noise) for noise in noises)
    assert torch.equal(found.mean, wanted.mean)


@pytest.mark.parametrize(
    ("ensemble", "noise", "words"),
    [
        (SEA, SEA[0].assign_coords(lat=SEA.lat + 0.5), "not on the grid of t: it lacks lat=50"),
        (SEA, SEA[0].rename(lat="i", lon="j"), "varies along i, j"),
        (SEA, SEA[0].where(SEA.lon < 3), r"missing at index \(lat=0, lon=3\)"),
        (TRUE, TRUE[0, ::-1], "its coordinate a has other values, or another order"),
    ],
)
def test_arrays_on_another_grid_are_refused(ensemble, noise, words):
    with pytest.raises(td.InputError, match=words):
        assimilate(ensemble, model_noise=abs(noise))


def test_a_sensor_on_a_masked_cell_is_refused_before_the_run():
    with pytest.raises(td.InputError, match="NaN for sensor 0, because it reads a masked cell"):
        assimilate(SEA.where(SEA.lon > 0))


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("torchdarn.reporting.plots.run_pictures.draw_run", lambda *_: None)
    monkeypatch.setattr("torchdarn.run_folder.folder.write_report", lambda *_: None)


def test_a_time_of_length_one_gives_way_to_that_of_the_results(tmp_path, no_pictures):
    dated = SEA.expand_dims(time=DAYS[:1], axis=1)
    readings = td.Observations(DAYS, [1.0, 1.0], at_the_surface, 0.01, step_length="1d")
    result = td.assimilate(identity, dated, readings, td.ETKF(), backend="torch", logdir=tmp_path)
    wanted = assimilate(SEA, steps=(0, 1)).to_xarray()["mean"]
    for data in (result.to_xarray(), xarray.load_dataset(tmp_path / "analysis.nc")):
        assert data["mean"].dims == wanted.dims and data["mean"].values == pytest.approx(wanted.values)
        assert (data.time.values == DAYS).all()


def test_a_stacked_index_is_kept_in_the_results_and_in_the_folder(tmp_path, no_pictures):
    sea = SEA.where(SEA.lon < 3)
    local = td.LETKF(localization=100.0)
    wanted = assimilate(sea, filter=local, steps=(1, 2)).to_xarray()["mean"]
    assimilate(sea.stack(cell=["lat", "lon"]), lambda x: x[..., :1], local, logdir=tmp_path)
    later = assimilate(tmp_path, lambda x: x[..., :1], local, steps=(2,)).to_xarray()["mean"].unstack()
    assert later[0, 0].values == pytest.approx(wanted[0, 1].values, nan_ok=True)
    stored = xarray.load_dataset(tmp_path / "analysis.nc")["mean"].set_index(cell=["lat", "lon"]).unstack()
    assert stored[0, 0].values == pytest.approx(wanted[0, 0].values, nan_ok=True)


def test_the_results_keep_the_grid_mapping_and_name_their_time(tmp_path, no_pictures):
    days = xarray.date_range("2000-02-29", periods=2, calendar="360_day", use_cftime=True)
    readings = td.Observations(days.values, [1.0, 1.0], first_cell, 0.01, step_length="1d")
    ensemble = rotated().reset_coords("pole")
    data = td.assimilate(identity, ensemble, readings, td.ETKF(), backend="torch", logdir=tmp_path).to_xarray()
    assert POLE.items() <= data[data.t_mean.grid_mapping].attrs.items()
    with netCDF4.Dataset(tmp_path / "analysis.nc") as file:
        assert POLE.items() <= vars(file[file["t_spread"].grid_mapping]).items()
        assert file["time"].standard_name == "time" and file["rlat"].ncattrs() == ["long_name"]


def test_the_command_line_says_it_once_and_interpolates_its_field(run, capsys, tmp_path):
    (SEA - SEA.mean("member") + SEA.lon).where(SEA.lat > 50).rename("t").to_netcdf("first.nc")
    pandas.DataFrame({"step": [1], "lon": [1.25], "lat": [51.5], "buoy": [1.25]}).to_csv("obs.csv", index=False)
    (tmp_path / "still.py").write_text("def step(x):\n    return x\n")
    sensors = "observation=interpolated observation.file=obs.csv observation.coordinates=[lon,lat]"
    summary = run(f"filter=etkf backend=torch model=custom model.function=still.step initial.file=first.nc {sensors}")
    mean = xarray.load_dataset(summary["folder"] / "analysis.nc")["mean"]
    assert mean[0, 0, 1].values == pytest.approx(SEA.lon.values)  # the reading is what was predicted
    assert capsys.readouterr().err.count("note: 8 members") == 1


def test_the_command_line_keeps_the_data_variables_that_place_its_field(run, capsys, tmp_path):
    TRUE.assign_coords(pole=((), 0, POLE)).assign_attrs(grid_mapping="pole").reset_coords().to_netcdf("first.nc")
    (tmp_path / "obs.csv").write_text("step,buoy\n1,1.0\n")
    (tmp_path / "corner.py").write_text("def step(x):\n    return x\ndef buoy(x):\n    return x[..., 0, 0]\n")
    functions = "model=custom model.function=corner.step observation=custom observation.function=corner.buoy"
    summary = run(f"filter=etkf backend=torch {functions} initial.file=first.nc observation.file=obs.csv")
    assert "on the sphere, from a and b" in capsys.readouterr().err
    assert xarray.load_dataset(summary["folder"] / "analysis.nc")["mean"].grid_mapping == "pole"


def test_a_folder_is_not_recalled_for_another_scale_of_depth(tmp_path, no_pictures):
    def with_scale(scale):
        geometry = td.Geometry.from_field(DEEP, scales={"depth": scale})
        assimilate(DEEP, at_the_surface, td.LETKF(localization=100.0), geometry=geometry, logdir=tmp_path)

    with_scale(0.5)
    with pytest.raises(td.InputError, match="digest of geometry"):
        with_scale(2)


def test_an_analyser_never_takes_members_for_experiments():
    analyser = td.Analyser(td.ETKF(), lambda x: x[..., :1], 0.01)
    with pytest.raises(td.InputError, match=r"must be \[member, state\] here"):
        analyser.analyse(SEA, [1.0])
    assert analyser.analyse(SEA.stack(state=["lat", "lon"]), [1.0]).shape == (8, 12)
