"""A program that uses the names, arguments, keys and commands that are new since 206259e. It is never changed.

It runs in an empty folder and writes `numbers.json`. The file of its name beside it has what that release wrote.
GuardedMAP's numbers may improve, so they are not recorded. Nor are a fit's, whose search may take another way: it must
only end near the peak that the release found.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray

import torchdarn as td

warnings.simplefilter("ignore")
numbers = {}
rng = np.random.default_rng(0)
members = 2 + rng.normal(size=(12, 6))
values = 2 + 0.5 * rng.normal(size=(8, 3))
line = td.Geometry([0, 1, 2, 4, 5, 7])


def sizes(*arrays):
    """A number for each array, which also changes if its entries change places."""
    flat = [np.abs(np.nan_to_num(np.asarray(array, float))).ravel() for array in arrays]
    return [one @ np.linspace(1, 2, len(one)) for one in flat]


def record(name, result, *more):
    assert set(result.status) == {"ok"}, name
    numbers[name] = sizes(result.mean, result.spread, result.ensemble, result.log_likelihood, *more)


def sane(result):
    assert set(result.status) == {"ok"} and result.mean.shape == result.spread.shape
    assert result.mean.abs().max() < 100 and result.spread.min() > 0


def assimilate(*arguments, **options):
    return td.assimilate(*arguments, backend="torch", **options)


def sensors(x):
    return x[..., ::2]


def first(x):
    return x[..., :1]


def drift(x):
    return 0.9 * x + 0.1 * np.roll(x, 1, axis=-1)


plain = td.Observations(range(1, 9), values, sensors, 0.5)

# Correlated noise.
for shape in ("exponential", "matern32", "gaussian"):
    covariance = td.Correlated(variance=0.1, length=1.5, shape=shape)
    drawn = covariance.draw(geometry=line, members=12, mean=2.0, seed=1)
    record(f"{shape} model noise", assimilate(drift, drawn, plain, td.ETKF(), covariance, geometry=line), drawn)
varied = td.Correlated(np.linspace(0.1, 0.2, 6), length=[1.0, 3.0])
record("a length each", assimilate(drift, np.stack([members] * 2), plain, td.EnKF(), varied, geometry=line))
batched = np.array([0.1, 0.3])[:, None, None]
record("a model noise each", assimilate(drift, np.stack([members] * 2), plain, td.ETKF(), batched))
shared = td.Observations(range(1, 9), values, sensors, td.Correlated(0.5, 2.0), locations=[0, 2, 5])
record("correlated sensors", assimilate(drift, members, shared, td.ETKF(), geometry=line))
sane(assimilate(drift, members, shared, td.GuardedMAP(), td.Correlated(0.1, 2.0), geometry=line))
twin = td.simulate(drift, size=6, steps=4, members=8, initial_mean=1.0, initial_variance=0.2, spin_up=2)
assert isinstance(twin, td.Twin) and twin.truth.shape == (1, 5, 6) and twin.ensemble.shape == (1, 8, 6)

# Biases, withheld sensors and scores.
days = pd.date_range("2024-02-25", periods=8)
frame = pd.DataFrame(values, days, ["north", "middle", "south"])


def daily(part):
    return td.Observations(part, operator=sensors, noise=0.5, bias=[0.0, 0.2, -0.1], step_length="1d")


result = assimilate(drift, members, daily(frame), td.ETKF(), 0.05, withhold=["south"])
record("withheld", result, result.predicted_mean, result.predicted_spread)
assert torch.equal(assimilate(drift, members, daily(frame), td.ETKF(), 0.05, withhold=2).mean, result.mean)
scores = result.scores(since="2024-02-29")
names = "rmse bias crps log_score coverage persistence_rmse persistence_crps climatology_rmse climatology_crps".split()
numbers["scores"] = sizes(*(scores[name].sel(sensor=list(frame)) for name in [*names, "autocorrelation"]))
numbers["scores of the analysis"] = sizes(*(scores[f"analysis_{name}"].sel(sensor="south") for name in names[:3]))
numbers["overall scores"] = sizes(scores.overall_rmse.sel(group=["all", "assimilated", "withheld"]))
assert scores.rmse.dims == ("experiment", "sensor") and result.scores(since=4).rmse.equals(scores.rmse)
numbers["scores since a month"] = sizes(result.scores(since="2024-03").crps, result.scores().crps)


# Going on from a result or a folder, and extending a folder.
def forced(x, inputs):
    return 0.8 * x + inputs[..., :1]


rain = pd.DataFrame({"rain": rng.uniform(size=8)}, days)
options = {"filter": td.EnKF(), "model_noise": 0.05, "seed": 3, "smooth": 2}
whole = assimilate(forced, members, daily(frame), inputs=rain, **options)
week = assimilate(forced, members, daily(frame[:5]), inputs=rain[:5], logdir="week", **options)
for name, earlier in {"a result": week, "a folder": "week"}.items():
    later = assimilate(forced, earlier, daily(frame[5:]), inputs=rain, **options)
    record(f"on from {name}", later, later.smoothed, later.revised.steps, later.revised.mean, later.revised.spread)
    assert torch.allclose(later.mean, whole.mean[:, 5:]) and (later.to_xarray().time == days[5:].values).all()
later = assimilate(forced, week, daily(frame[5:]), inputs=rain[4:], **options)
assert torch.allclose(later.mean, whole.mean[:, 5:])
ahead = assimilate(forced, week, daily(frame[5:] * np.nan), inputs=rain, **options)
numbers["dated forecast"] = sizes(ahead.mean, ahead.spread)
extended = assimilate(forced, members, daily(frame), inputs=rain, logdir="week", **options)
record("extended", extended, extended.smoothed)
assert torch.allclose(extended.mean, whole.mean) and Path("week/scores.csv").exists()
learned = assimilate(drift, members, daily(frame[:5]), td.GuardedMAP(), 0.05)
sane(assimilate(drift, learned, daily(frame[5:]), td.GuardedMAP(), 0.05))
weather = rng.uniform(size=(1, 8, 12, 1))
record("inputs for each member", assimilate(forced, members, plain, td.ETKF(), inputs=weather))


# Any times.
def glide(x, dt):
    return np.stack([x[..., 0] + dt * x[..., 1], x[..., 1]], axis=-1)


def jostling(dt):
    return 0.1 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def relax(x, t):
    return np.sin(t) - 0.5 * x


times = [0.4, 0.5, 2.3, 3.0]
fixes = td.Observations(times, values[:4, 0], first, 0.04, irregular=True, start=0.0)
result = assimilate(glide, members[:, :2], fixes, td.ETKF(), jostling)
record("irregular", result, result.to_xarray().time, result.forecast(2).mean)
record("irregular ode", assimilate(td.ODE(relax, dt=0.25), members[:, :2], fixes, td.ETKF(), 0.1))
stamps = pd.to_datetime(["2024-03-01 00:10", "2024-03-01 01:25", "2024-03-01 05:00"])
logged = td.Observations(stamps, values[:3, 0], first, 0.04, irregular=True, step_length="1h", start="2024-03-01")
record("irregular dates", assimilate(glide, members[:, :2], logged, td.ETKF(), 0.1))
snapped = td.Observations([0.98, 2.03, 4.1], values[:3], sensors, 0.5, step_length=1.0, snap=True)
assert snapped.steps == [1, 2, 4]
repeated = td.Observations([3, 1, 3], values[:3], sensors, 0.5)
numbers["merged"] = sizes(repeated.steps, assimilate(drift, members, repeated, td.ETKF()).mean)
exact = td.Observations([1], values[:1], sensors, [0.0, 0.5, 0.5])
assert abs(assimilate(drift, members, exact, td.ETKF()).mean[0, 0, 0] - values[0, 0]) < 1e-4
analyser = td.Analyser(td.ETKF(), sensors, 0.5)
analysis = analyser.analyse(members, values[0])
numbers["another operator"] = sizes(analyser.analyse(analysis, [2.5], operator=first, noise=0.1))


# Fields.
def cool(field):
    return 0.9 * field + 0.2


def buoys(field):
    return np.stack([field[..., 1, 1], field[..., 2, 3]], axis=-1)


def exchange(fields, parameters):
    flux = parameters[..., 0, None, None] * (fields["air"] - fields["sst"])
    return {"sst": fields["sst"] + 0.2 * flux, "air": fields["air"] - flux}


def ship(fields):
    return np.stack([fields["sst"][..., 1, 1], fields["air"][..., 0, 0]], axis=-1)


def field_of(coordinates):
    return xarray.DataArray(
        2 + rng.normal(size=(10, 3, 4)), coordinates, ["member", *coordinates], attrs={"units": "K"}
    )


globe = {"lat": [50.0, 51.0, 52.0], "lon": [0.0, 1.0, 2.0, 3.0]}
sea = field_of(globe).rename("sst")
sea[:, 0, :2] = np.nan
moored = td.Observations([1, 2, 4], values[:3, :2], buoys, 0.1)
result = assimilate(cool, sea, moored, td.LETKF(localization=120.0), td.Correlated(0.1, length=150.0))
data = result.to_xarray()
record("sea", result, data["mean"].sel(experiment=0, time=2, lat=51), data["spread"])
assert data["mean"].dims == ("experiment", "time", "lat", "lon") and data["mean"].attrs["units"] == "K"
assert result.mean.shape == (1, 3, 10) and data["mean"].isnull().sum() == 3 * 2
sane(assimilate(cool, sea, moored, td.GuardedMAP(), td.Correlated(0.1, length=150.0)))
plate = field_of({"y": [0.0, 1.0, 3.0], "x": [0.0, 2.0, 4.0, 6.0]}).rename(member="realization")
truth = plate.isel(realization=[0, 1, 2]).rename(realization="time")
result = assimilate(cool, plate, moored, td.EAKF(localization=2.0), 0.1 * plate.var("realization"), truth=truth)
record("plate", result, result.rmse)
coupled = xarray.Dataset({"sst": field_of(globe), "air": field_of(globe), "rate": ("member", rng.uniform(0, 0.5, 10))})
aboard = td.Observations([1, 2, 4], values[:3, :2], ship, 0.1)
result = assimilate(exchange, coupled, aboard, td.ETKF(), {"sst": 0.01, "air": 0.1}, parameters=["rate"])
data = result.to_xarray()
record("dataset", result, data["sst_mean"], data["air_spread"], data["rate_mean"])
mesh = td.Geometry.sphere(np.repeat(globe["lat"], 4), np.tile(globe["lon"], 3))
between = td.Observations([1, 2], values[:2, :2], td.Interpolation(mesh), 0.1, locations=[[50.5, 0.25], [51.75, 2.5]])
record("interpolated field", assimilate(cool, coupled["air"], between, td.LETKF(localization=120.0)))
calendar = xarray.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
modelled = td.Observations(calendar, values[:3], sensors, 0.5, step_length="1d")
record("model calendar", assimilate(drift, members, modelled, td.ETKF()), modelled.steps)


# Filters.
class LocalHalfGain(td.Filter):
    localization: td.PerExperiment = 2.0

    def update(self, problem: td.Problem) -> td.Analysis:
        assert isinstance(problem, td.Problem)
        misfits = problem.misfit(problem.ensemble)
        observed = misfits.mean(1, keepdim=True) - misfits
        among, across = self.tapers(problem)
        total = among * (observed.mT @ observed) + (misfits.shape[1] - 1) * torch.eye(misfits.shape[2]).to(misfits)
        gain = torch.linalg.solve(total, across * (observed.mT @ problem.anomalies))
        mean = problem.mean + (misfits.mean(1, keepdim=True) @ gain)[:, 0]
        return td.Analysis(mean=mean, anomalies=problem.anomalies - observed @ gain / 2)


class RegatheredETKF(td.ETKF):
    def update(self, problem):
        found = super().update(problem)
        assert isinstance(found, td.Analysis) and torch.allclose(found.ensemble, found.mean[:, None] + found.anomalies)
        return td.Analysis.gather([found], torch.arange(len(found.mean)))


filters = {
    "tapers": LocalHalfGain(localization=[1.0, 3.0]),
    "automatic tapers": LocalHalfGain(localization="auto"),
    "no tapers": LocalHalfGain(localization=None),
    "gathered": RegatheredETKF(),
    "drifting ienks": td.IEnKS(localization=2.0, drift=0.3, lag=2, max_iterations=3),
}
for name, filter in filters.items():
    record(name, assimilate(drift, members, plain, filter, geometry=td.Geometry.ring(6)))


# A model of the user's as a kernel.
def tendency(x):
    return (np.roll(x, -1, axis=-1) - np.roll(x, 2, axis=-1)) * np.roll(x, 1, axis=-1) - x + 4


record("compiled", td.assimilate(td.ODE(tendency, dt=0.05), members, plain, td.ETKF(), compile=True))


# Fits.
def stay(x):
    return x


def twice(x):
    return x[..., [0, 0]]


def pulled(x, parameters):
    return 0.5 * x + parameters


def near(found, released, within):
    assert np.all(np.abs(np.subtract(found, released)) < within), (found, released)


def fit(*arguments, **options):
    return td.fit(*arguments, backend="torch", progress=False, **options)


walk = 3 * rng.normal(size=(30, 1)).cumsum(0) + [0.0, 3.0] + rng.normal(size=(30, 2)) * [1.0, 2.0]
gauges = td.Observations(range(30), walk, twice, [4.0, 4.0], sensors=["new", "old"])
start = rng.normal(size=(8, 1))
etkf = td.ETKF(exact_noise=True)
fitted = fit(stay, start, gauges, etkf, 0.5, unknown=["model_noise", "noise", "bias[old]"], until=23)
assert isinstance(fitted, td.Fit) and fitted.converged and fitted.rounds > 0 and fitted.bias[0] == 0
near([fitted.model_noise, *fitted.noise, fitted.bias[1]], [9.58, 0.674, 4.6, 3.31], [1.2, 0.4, 0.6, 0.15])
near(fitted.log_likelihood, -116.03, 0.1)
table = fitted.estimates
assert list(table.index) == ["model_noise", "noise[new]", "noise[old]", "bias[old]"] and "note" in table
assert (table["low"] < table["value"]).all() and (table["value"] < table["high"]).all() and "bias[old]" in repr(fitted)
again = assimilate(stay, fitted.ensemble, fitted.observations, fitted.filter, fitted.model_noise)
assert torch.allclose(again.mean, fitted.result.mean) and fitted.result.mean.shape == (1, 30, 1)
unmoved = fit(stay, start, gauges, etkf, 0.5, until=23, max_rounds=0)
record("no rounds", unmoved.result, unmoved.log_likelihood)
assert not unmoved.converged and unmoved.log_likelihood < fitted.log_likelihood
level = td.Observations(range(1, 9), values[:, 0], first, 0.25)
constant = fit(pulled, members[:, :2], level, etkf, 0.01, parameters=["source"], unknown="parameters")
near(constant.parameters["source"], 0.896, 0.05)
options = {"unknown": ["parameter_noise", "inflation"], "parameter_noise": 0.01, "max_rounds": 1}
tuned = fit(pulled, members[:, :2], level, td.ETKF(inflation=1.1), parameters=["source"], **options)
assert list(tuned.estimates.index) == options["unknown"] and tuned.parameter_noise > 0 and tuned.filter.inflation > 0
options = {"unknown": "model_noise.length", "geometry": line, "max_rounds": 1}
spatial = fit(drift, members, plain, td.GuardedMAP(), td.Correlated(0.1, 2.0), **options)
sane(spatial.result)
assert isinstance(spatial.model_noise, td.Correlated)

# Files.
frame.rename_axis("date").to_csv("levels.csv.gz")
read = td.read_observations("levels.csv.gz", sensors, 0.5, bias=0.1, step_length="1d")
record("compressed", assimilate(drift, members, read, td.ETKF()))
frame.rename_axis("date").reset_index().to_parquet("levels.parquet")
with pd.ExcelWriter("levels.xlsx") as workbook:
    rain.to_excel(workbook, sheet_name="rain", index_label="date")
    frame.to_excel(workbook, sheet_name="levels", index_label="date")
frame.T.rename_axis("station").to_csv("across.csv")
for name, layout in {"levels.parquet": {}, "levels.xlsx": {"sheet": "levels"}, "across.csv": {}}.items():
    read = td.read_observations(name, sensors, 0.5, step_length="1d", sensors=list(frame), **layout)
    assert read.steps == list(range(8)) and np.allclose(read.values, values), name
Path("quarters.csv").write_text("date,sales\n2023Q4,1.5\n2024Q2,2.5\n")
assert td.read_observations("quarters.csv", first, 0.5, step_length="3month").steps == [0, 2]
Path("weeks.csv").write_text("date,cases\n2024-W05,1.5\n2024-W08,2.5\n")
assert td.read_observations("weeks.csv", first, 0.5, step_length="1w").steps == [0, 3]
Path("fixes.csv").write_text("time,east\n0.9,2.1\n2.2,2.4\n3.9,1.8\n")
assert td.read_observations("fixes.csv", first, 0.5, step_length=1, snap=True).steps == [1, 2, 4]
read = td.read_observations("fixes.csv", first, 0.5, irregular=True)
record("irregular file", assimilate(glide, members[:, :2], read, td.ETKF(), jostling))


# The command line.
def run(folder, *words):
    return td.run("filter=etkf backend=torch log.tensorboard=false", f"hydra.run.dir={folder}", *words)


scores = run(
    "twin",
    "model=linear model.size=6 model.spin_up=5 model.noise=0.1 model.noise_length=2 correlation_shape=matern32",
    "initial.mean=0 initial.variance=1 initial.length=1.5 observation=linear observation.noise_length=1",
    "observation.every=2 steps=6 repeats=1 ensemble_size=8 baseline=false",
    "filter=ienks filter.localization=2 filter.drift=1 filter.max_iterations=2",
)
numbers["command twin"] = sizes(scores.rmse, scores.spread_analysis)

np.save("members.npy", members)
scores = run(
    "book",
    "model=custom model.function=__main__.drift model.noise=0.05 initial.file=members.npy observation=linear",
    "observation.file=levels.xlsx observation.sheet=levels observation.step_length=1d observation.bias=[0,0.2,-0.1]",
    "observation.withhold=[south] observation.score_since=2024-02-29",
)
numbers["command scores"] = sizes(scores.forecast_crps, scores.persistence_crps, scores.withheld_analysis_rmse)
assert len(pd.read_csv("book/scores.csv")) >= 3

scores = run(
    "fixes",
    "model=custom model.function=__main__.glide model.size=2 model.noise=0.1 initial.mean=1 initial.variance=1",
    "observation=linear observation.file=fixes.csv observation.irregular=true",
)
numbers["command irregular"] = sizes(xarray.load_dataset("fixes/analysis.nc")["mean"], scores.log_likelihood)

sea.to_netcdf("sea.nc")
Path("buoys.csv").write_text("time,west,east\n0.9,2.1,1.7\n2.2,2.4,\n")
run(
    "sea",
    "model=custom model.function=__main__.cool initial.file=sea.nc observation=custom",
    "observation.function=__main__.buoys observation.file=buoys.csv observation.step_length=1 observation.snap=true",
)
found = xarray.load_dataset("sea/analysis.nc")
numbers["command field"] = sizes(found["mean"].sel(lat=51), found["spread"])
assert Path("sea/maps.png").exists()

pd.DataFrame(walk - [0.0, 3.0], columns=["new", "old"]).to_csv("walk.csv", index_label="step")
scores = run(
    "walk",
    "model=custom model.function=__main__.stay model.size=1 model.noise=0.5 initial.mean=0 initial.variance=1",
    "filter.exact_noise=true observation=custom observation.function=__main__.twice observation.file=walk.csv",
    "fit.unknown=[model_noise,noise] fit.until=23 fit.max_rounds=20",
)
near([scores.fitted_model_noise.item(), scores.fitted_noise.item()], [8.52, 3.04], [1.2, 0.4])
assert Path("walk/fit/fit.json").exists()

words = "inspect levels.xlsx sheet=levels".split()
done = subprocess.run([sys.executable, "-m", "torchdarn", *words], capture_output=True, encoding="utf-8")
assert done.returncode == 0 and "south" in done.stdout, done.stderr
Path("numbers.json").write_text(json.dumps({name: np.array(found, float).tolist() for name, found in numbers.items()}))
