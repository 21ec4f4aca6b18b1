"""A program that uses the names, arguments, keys and commands that are new since 13caacf. It is never changed.

It runs in an empty folder and writes `numbers.json`. The file of its name beside it has what that release wrote.
Spin-ups are short and no chaotic model's climatology is recorded, so that the numbers do not rest on a CPU's rounding.
"""

import json
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray

import torchdarn as td

warnings.simplefilter("ignore")
numbers = {}
rng = np.random.default_rng(0)
members, values = 2 + rng.normal(size=(12, 6)), 2 + 0.5 * rng.normal(size=(3, 3))
values[1, 2] = np.nan
rain = rng.uniform(size=(9, 1))


def sizes(*arrays):
    """A number for each array, which also changes if its entries change places."""
    flat = [np.abs(np.nan_to_num(np.asarray(array, float))).ravel() for array in arrays]
    return [one @ np.linspace(1, 2, len(one)) for one in flat]


def record(name, result, *more):
    assert set(result.status) == {"ok"}, name
    numbers[name] = sizes(result.mean, result.spread, result.ensemble, result.log_likelihood, *more)


def sane(result):
    """For GuardedMAP, whose numbers may improve."""
    assert set(result.status) == {"ok"} and result.mean.shape == result.spread.shape
    assert result.mean.abs().max() < 100 and result.spread.min() > 0


def sensors(x):
    return x[..., ::2]


def drift(x):
    return 0.9 * x + 0.1 * x.roll(1, -1)


# Models and operators.
models = {
    "lorenz96": (td.Lorenz96(size=6, forcing=7.0, dt=0.04), 6),
    "lorenz63": (td.Lorenz63(sigma=9.0, rho=27.0, beta=2.5, dt=0.02), 3),
    "flame": (td.KuramotoSivashinsky(size=16, length=22.0, dt=0.25), 16),
    "ring": (td.LinearModel(size=6, damping=0.9, dt=2.0), 6),
    "matrix": (td.LinearModel(matrix=[[0.9, 0.1], [0.0, 0.8]]), 2),
    "truncated": (td.TruncatedLorenz(size=6, forcing=18.0, closure=(0.2, 1.1), dt=0.02), 6),
    "two scales": (
        td.TwoScaleLorenz(slow=4, fast=2, forcing=18.0, coupling=0.9, amplitude_ratio=9.0, speed_ratio=8.0, dt=0.004),
        12,
    ),
    "ocean": (td.QuasiGeostrophic(side=9, friction=1e-11, froude=1500.0, rossby=2e-5, dt=1.0), 81),
}
for name, (model, size) in models.items():
    numbers[f"model {name}"] = sizes(model(torch.tensor(rng.normal(size=(2, size)))))
for model, size in [
    (td.Lorenz96(), 40),
    (td.Lorenz63(), 3),
    (td.KuramotoSivashinsky(), 128),
    (td.LinearModel(), 40),
    (td.TruncatedLorenz(), 8),
    (td.TwoScaleLorenz(), 264),
    (td.QuasiGeostrophic(9), 81),
]:
    numbers[f"{type(model).__name__} by default"] = sizes(model(torch.tensor(rng.normal(size=size))))
state, ring = torch.tensor(members[0]), td.Geometry.ring(6)
kinds = "linear", "cubic", "exponential", "arctan", "steep"
numbers["operators"] = sizes(
    *(td.Pointwise(kind=kind, stride=2)(state) for kind in kinds),
    td.Pointwise()(state),
    models["two scales"][0].slow_variables(torch.arange(12.0)),
    td.MovingSensors(count=2, seed=3)(state, step=1),
    td.Interpolation(geometry=ring)(state, locations=[0.5, 5.25]),
    td.Interpolation(td.Geometry([0, 1, 3, 0, 1, 3]), variables=[3, 4, 5])(state, locations=[2.5]),
    td.PerMember(f=lambda x: [x[0] * x[1]])(members),
)
globe = td.Geometry.sphere(latitudes=[0, 0, 0, 30, 30, 30], longitudes=[0, 20, 40, 0, 20, 40], radius=100.0)
numbers["sphere"] = sizes(globe.distances(globe.points[:2], globe.points), globe.reach(3))

# The new filters, and the new settings of the old ones.
lorenz = models["lorenz96"][0]
plain = td.Observations([1, 2, 4], values, sensors, 0.5)
filters = {
    "ekf": td.EKF(covariance="full", covariance_scale=0.5, inflation=1.05),
    "ekf by default": td.EKF(),
    "enkf_n": td.EnKFN(confidence=[1.0, 2.0], rotate=True),
    "ensf": td.EnSF(diffusion_scale=0.8, diffusion_steps=10),
    "ensf by default": td.EnSF(),
    "optimal_interpolation": td.OptimalInterpolation(covariance=np.eye(6) + 0.2, covariance_scale=0.7),
    "particle": td.ParticleFilter(bandwidth=0.3, resample_below=0.5, max_iterations=5),
    "particle by default": td.ParticleFilter(),
    "rhf": td.RHF(localization=2, bounds=(-9, 12)),
    "var3d": td.Var3D(covariance="diagonal", covariance_scale=[0.2, 0.4], max_iterations=5),
    "var4d": td.Var4D(lag=2, max_iterations=3, covariance="identity", covariance_scale=0.3),
    "adaptive letkf": td.LETKF(inflation="adaptive", localization="adaptive"),
    "adaptive eakf": td.EAKF(inflation="adaptive", localization="adaptive"),
    "exact noise": td.ETKF(exact_noise=True),
    "transform": td.ETKF(bounds=(-5, [20, 30] * 3), transform=[True, False] * 3),
    "local ienks": td.IEnKS(localization=2, max_iterations=3),
    "inner by name": td.InversionRN(inner="denkf", beta=0.3, inflation=1.05),
    "hybrid": td.IETKFRN(covariance="hybrid", jacobian="differences", beta=0.3, max_iterations=3),
    "ensemble covariance": td.LinearRN(covariance="ensemble", beta=0.5),
}
results = {name: td.assimilate(lorenz, members, plain, one, 0.01, 3, backend="torch") for name, one in filters.items()}
for name, result in results.items():
    record(name, result, result.forecast(steps=2).mean)
numbers["learned"] = sizes(*(results["adaptive letkf"].diagnostics[name] for name in ("inflation", "half_width")))
numbers["var4d smoothed"] = sizes(results["var4d"].smoothed)
result = td.assimilate(lorenz, members, plain, td.ParticleFilter(resample_below=0.1), keep="members", backend="torch")
record("weights", result, result.weights, result.member_weights, result.diagnostics["effective_sample_size"])
guarded = td.GuardedMAP(model_runs=2, exact_noise=False, rotate=False, inflation="adaptive", localization="adaptive")
sane(result := td.assimilate(lorenz, members, plain, guarded, 0.01, backend="torch"))
assert all(result.diagnostics[name].shape == (1, 3) for name in ("model_runs", "inflation", "half_width", "widening"))

# A twin experiment, and all that a result has.
twin = td.simulate(
    model=lorenz,
    operator=td.Pointwise("cubic", stride=2),
    noise=2.0,
    every=2,
    steps=6,
    members=10,
    repeats=2,
    seed=4,
    model_noise=0.001,
    near_truth=True,
    initial_variance=0.1,
    spin_up=10,
    dtype=torch.float64,
    device="cpu",
    geometry=ring,
    locations=[0, 2, 4],
)
numbers["twin"] = sizes(twin.truth, twin.observations.values, twin.ensemble)
options = {"truth": twin.truth, "logdir": Path("logged"), "variables": list("uvwxyz"), "keep": ("steps", "members")}
fields = "rmse forecast_mean forecast_spread predicted_mean predicted_spread step_mean step_spread members smoothed"
fields = [*fields.split(), "smoothed_spread"]
for name in ("run", "recalled"):
    result = td.assimilate(lorenz, twin.ensemble, twin.observations, td.ETKF(), progress=False, smooth=1, **options)
    later = result.forecast(steps=2)
    record(name, result, *(getattr(result, field) for field in fields), later.mean, later.spread, later.ensemble)
assert later.steps == [7, 8] and result.failures == [None, None] and len(result.advice) == 2
assert result.weights is None and result.member_weights is None
numbers["series"] = sizes(*(result.diagnostics[name] for name in ("crps", "innovation_ratio", "log_likelihood")))
data = result.to_xarray()
assert {"mean", "spread", "truth", "observed", *fields} <= set(data)
assert data["mean"].dims == ("experiment", "time", "variable") and data["observed"].dims[-1] == "sensor"
numbers["labelled"] = sizes(data["spread"].sel(experiment=1, variable="x"))
assert result.plot(variables=["u", 1], experiment=1, sensors=0).axes
assert torch.equal(pickle.loads(pickle.dumps(result)).mean, result.mean) and repr(result).startswith("Result(")
assert all(Path("logged", name).exists() for name in ("summary.json", "series.nc", "result.safetensors", "run.json"))


def forced(x, inputs, step):
    return 0.8 * x + inputs[..., :1] + 0.01 * step


start = {"steps": 4, "members": 8, "initial_mean": 3.0, "initial_variance": 0.2, "spin_up": 3}
twins = {
    "angles": td.simulate(forced, size=2, dt=0.5, inputs=rain, period=[4.0, None], noise=0.1, **start),
    "counts": td.simulate(drift, size=2, likelihood=torch.distributions.Poisson, **start),
    "wrong model": td.simulate(drift, size=2, true_model=lambda x: 0.9 * x.roll(1, -1), true_size=3, **start),
}
for name, one in twins.items():
    numbers[f"twin of {name}"] = sizes(one.truth, one.observations.values, one.ensemble)
one = twins["angles"]
record("angles", td.assimilate(forced, one.ensemble, one.observations, td.ETKF(), dt=0.5, inputs=rain))
one = twins["counts"]
record("counts", td.assimilate(drift, one.ensemble, one.observations, td.RHF(bounds=(0.1, None)), backend="torch"))
positive = td.GuardedMAP(bounds=(0, None), transform=True)
sane(td.assimilate(drift, one.ensemble, one.observations, positive, backend="torch"))

# Real models and instruments.
lake = np.column_stack([rng.uniform(1, 5, 12), np.linspace(0.1, 0.9, 12)])


def store(x, inputs, parameters, step):
    if step == 1 and parameters[0] > 0.85:
        raise RuntimeError("the solver did not converge")
    return [x[0] + inputs[0] - parameters[0] * x[0]]


def gauge(x):
    return x[..., :1]


dates = pd.to_datetime(["2024-03-01 12:00", "2024-03-02 00:00", "2024-03-02 12:00"])
frame = pd.DataFrame({"level": [1.9, 1.4, 1.2]}, index=dates)
levels = td.Observations(frame, operator=gauge, noise=0.1, step_length="6h", start="2024-03-01")
same = td.Observations(dates, frame.values, gauge, 0.1, step_length=timedelta(hours=6), start=date(2024, 3, 1))
assert levels.steps == same.steps == [2, 4, 6] and levels.sensors == ["level"]
options = {"inputs": rain, "parameters": ["rate"], "parameter_noise": 1e-4, "variables": ["level"]}
with ThreadPoolExecutor(2) as pool:
    model = td.PerMember(store, executor=pool)
    result = td.assimilate(
        model, lake, levels, td.ETKF(), failed_members="replace", failed_share=0.3, smooth=True, **options
    )
record(
    "lake",
    result,
    result.smoothed,
    result.diagnostics["replaced_members"],
    result.to_xarray()["mean"].sel(variable="rate"),
)
assert isinstance(result.failures[0], str)
result = td.assimilate(td.PerMember(store), lake, levels, td.ETKF(), failed_members="stop", **options)
assert result.status == ["diverged"] and isinstance(result.failures[0], str)
augmented = np.column_stack([members, rng.normal(7, 1, 12)])
record("forcing", td.assimilate(lorenz, augmented, plain, td.ETKF(), parameters=["forcing"], backend="torch"))

track = np.array([0.5, 1.75, 5.5])[:, None, None]
networks = {
    "drifter": td.Observations([1, 2, 4], values[:, :1], td.Interpolation(ring), 0.2, locations=track),
    "moving": td.Observations([1, 2, 4], values, td.MovingSensors(3), 0.2),
    "noise in time": td.Observations([1, 2, 4], values, sensors, np.arange(1, 4)[:, None, None] * (np.eye(3) + 0.1)),
    "wrapped": td.Observations([1, 2, 4], values + 360, sensors, 0.2, period=360),
}
for name, network in networks.items():
    record(name, td.assimilate(drift, members, network, td.LETKF(localization=1.5), geometry=ring, backend="torch"))
heavy = td.Observations([1, 2, 4], values, sensors, likelihood=lambda h: torch.distributions.StudentT(4.0, h, 1.0))
record("heavy tails", td.assimilate(drift, members, heavy, td.ParticleFilter(), backend="torch"))

analyser = td.Analyser(
    td.ETKF(),
    gauge,
    0.1,
    model=td.PerMember(store),
    period=50.0,
    inputs=rain,
    parameters=["rate"],
    failed_members="replace",
    failed_share=0.4,
    smooth=1,
)
forecast = analyser.analyse(lake, [2.0], noise=0.2, locations=[0])
forecast[3] = np.nan
analysis, smoothed = analyser.analyse(forecast, [2.2]), analyser.smoothed
assert isinstance(analysis, np.ndarray) and list(smoothed.steps) == [1, 2] and isinstance(analyser.failures[0], str)
numbers["analyser"] = sizes(analysis, smoothed.mean, smoothed.spread)
analyser = td.Analyser(td.ParticleFilter(), gauge, likelihood=torch.distributions.Poisson)
numbers["weighted analyser"] = sizes(analyser.analyse(torch.tensor(lake), [3.0]), analyser.weights)


# Filters of the user's own.
class HalfGain(td.Filter):
    share: td.PerExperiment = 0.5

    def update(self, problem):
        misfits = problem.misfit(problem.ensemble)
        observed = misfits.mean(1, keepdim=True) - misfits
        total = observed.mT @ observed + (misfits.shape[1] - 1) * torch.eye(misfits.shape[2]).to(misfits)
        targets = misfits.mean(1, keepdim=True) - problem.each(self.share)[:, None, None] * observed
        return problem.ensemble + targets @ torch.linalg.solve(total, observed.mT @ problem.anomalies)


class Momentum(td.Filter):
    gain: td.PerExperiment = 0.2
    jitter: float = 0.05

    def first_memory(self, ensemble):
        return {"push": torch.zeros_like(ensemble[:, 0]), "inflation": torch.ones_like(ensemble[:, 0, 0])}

    def update(self, problem):
        pull = problem.misfit(problem.mean).repeat_interleave(2, -1)
        problem.memory["push"] = 0.5 * problem.memory["push"] + problem.each(self.gain)[:, None] * pull
        problem.memory["inflation"] = 0.9 * problem.memory["inflation"]
        problem.log("push_size", problem.memory["push"].norm(dim=-1) + problem.step)
        anomalies = problem.memory["inflation"][:, None, None] * problem.anomalies
        noise = self.jitter * problem.normal(*problem.ensemble.shape[1:])
        return (problem.mean + problem.memory["push"])[:, None] + anomalies + noise


class OrdinaryNames:
    """A later release must leave such names to the user."""

    name, title, traits = "mine", "My filter", ("simple",)
    lacks = belief = described = can_localize = looks_back = "the user's"

    def prepare(self, problem):
        return problem.misfit(problem.ensemble).repeat_interleave(2, -1)

    def analyse(self, ensemble, pull):
        return ensemble + self.settings["gain"] * self.context * pull

    def bind(self, low, high):
        return lambda ensemble: ensemble.clamp(low, high)

    def finish(self, problem, ensemble):
        assert (self.name, self.title, self.traits, self.given) == ("mine", "My filter", ("simple",), [1])
        assert {self.lacks, self.belief, self.described, self.can_localize, self.looks_back} == {"the user's"}
        assert (self.memory, self.state, self.model, self.config, self.options, self.limits) == tuple("abcdef")
        return self.bind(-9, 9)(self.analyse(ensemble, self.prepare(problem)))

    def fill(self, gain):
        self.settings, self.context, self.given = {"gain": gain}, 0.5, [1]
        self.memory, self.state, self.model, self.config, self.options, self.limits = "abcdef"


class Ordinary(OrdinaryNames, td.Filter):
    def __init__(self, gain=0.2):  # it need not call that of Filter
        self.fill(gain)

    def update(self, problem):
        return self.finish(problem, problem.ensemble)


class OrdinaryETKF(OrdinaryNames, td.ETKF):
    def __init__(self, gain=0.2, **common):
        super().__init__(**common)
        self.fill(gain)

    def update(self, problem):
        return self.finish(problem, super().update(problem).ensemble)


class OrdinarySettings(td.Filter):
    title: str = "nudging"
    context: float = 0.1
    traits: td.PerExperiment = 1.0

    def settings(self, problem):
        return len(self.title) * self.context * problem.each(self.traits)[:, None, None]

    def update(self, problem):
        return problem.ensemble + self.settings(problem) * problem.misfit(problem.ensemble).mean(-1, keepdim=True)


class ShrunkETKF(td.ETKF):
    shrink: td.PerExperiment = 0.9

    def update(self, problem):
        found = super().update(problem).ensemble
        return problem.ensemble + problem.each(self.shrink)[:, None, None] * (found - problem.ensemble)


class WatchedETKF(td.ETKF):
    def update(self, problem):
        problem.log("forecast_size", problem.mean.norm(dim=-1))
        return super().update(problem)


class CountingMAP(td.GuardedMAP):
    def first_memory(self, ensemble):
        return super().first_memory(ensemble) | {"calls": torch.zeros_like(ensemble[:, 0, 0])}

    def update(self, problem):
        problem.memory["calls"] = problem.memory["calls"] + 1
        problem.log("calls", problem.memory["calls"])
        found = super().update(problem)
        assert found.ensemble.shape == problem.ensemble.shape
        return found


errors = td.check_filter(filter=HalfGain(), tolerance=0.3, members=200)
assert errors["mean"] < 0.3 and errors["spread"] < 0.3 and errors["batch"] < 1e-6
try:
    td.check_filter(td.NoFilter(), members=50)
    sys.exit("a filter that does nothing passed the check")
except AssertionError:
    pass
own = {
    "half gain": HalfGain(share=[0.3, 0.7], inflation=1.02, rotate=True, guard=True, bounds=(-9, 12)),
    "momentum": Momentum(gain=[0.1, 0.3], jitter=0.02),
    "ordinary names": Ordinary(gain=0.3),
    "ordinary names in an etkf": OrdinaryETKF(gain=0.1, inflation=1.05),
    "ordinary settings": OrdinarySettings(title="own", context=0.05, traits=[1.0, 2.0]),
    "shrunk etkf": ShrunkETKF(shrink=[0.8, 1.0], localization=2),
    "watched etkf": WatchedETKF(inflation=1.1),
}
results = {name: td.assimilate(lorenz, members, plain, one, seed=2, backend="torch") for name, one in own.items()}
for name, result in results.items():
    record(name, result)
numbers["logged"] = sizes(
    results["momentum"].diagnostics["push_size"], results["watched etkf"].diagnostics["forecast_size"]
)
assert isinstance(td.ETKF(), td.Filter) and (own["momentum"].jitter, own["ordinary names"].context) == (0.02, 0.5)
sane(result := td.assimilate(lorenz, members, plain, CountingMAP(max_iterations=4), backend="torch"))
assert result.diagnostics["calls"][0, -1] >= 3

# Files.
Path("buoy.txt").write_text("A buoy\nadrift\n1 0.5 2.1\n2 1.75 2.4\n4 4.5 1.8\n")
layout = {"columns": ["step", "east", "height"], "skip_rows": 2, "coordinates": ["east"]}
read = td.read_observations("buoy.txt", td.Interpolation(ring), 0.2, period=40.0, **layout)
record("buoy", td.assimilate(drift, members, read, td.ETKF(), geometry=ring), read.steps, read.locations)
Path("counts.csv").write_text("step,cases,cases_std\n1,3,1\n3,2,1\n")
read = td.read_observations("counts.csv", gauge, likelihood=torch.distributions.Poisson, error_kind="ignore")
assert read.steps == [1, 3] and read.sensors == ["cases"]
np.save("rain.npy", rain)
record("inputs in a file", td.assimilate(forced, members, plain, td.ETKF(), inputs="rain.npy"))


# The command line.
def command(*arguments):
    done = subprocess.run([sys.executable, "-m", "torchdarn", *arguments], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def cases(**settings):
    return [f"+cases.{name}.{setting}" for name, own in settings.items() for setting in own.split()]


def experiments(scores):
    return json.loads(Path(scores.attrs["folder"], "summary.json").read_text())["experiments"]


def decay(x):
    return -0.1 * x


def leak(x, inputs, parameters):
    return x + inputs[0] - parameters[0] * x


def first_two(x):
    return x[:2]


def noisy(h):
    return torch.distributions.Laplace(h, 1.0)


two_scales = "slow=4 fast=2 coupling=0.9 amplitude_ratio=9 speed_ratio=8".split()
twins = cases(
    ekf="filter=ekf filter.covariance=identity filter.covariance_scale=0.1 observation=arctan",
    enkf_n="filter=enkf_n filter.confidence=2 observation=steep smooth=1",
    ensf="filter=ensf filter.diffusion_scale=2 filter.diffusion_steps=5",
    interpolation="filter=optimal_interpolation model=linear model.size=6 model.noise=0.1 observation=moving"
    " observation.count=2 observation.seed=1",
    particle="filter=particle filter.bandwidth=0.2 filter.resample_below=0.6 observation.likelihood=__main__.noisy",
    rhf="filter=rhf observation.period=[30,null,30] failed_members=replace failed_share=0.2",
    var3d="filter=var3d filter.covariance=identity observation=interpolated observation.locations=[0.5,3.25]",
    var4d="filter=var4d filter.covariance=identity filter.lag=2 filter.max_iterations=2",
    adaptive="filter=letkf filter.inflation=adaptive filter.localization=adaptive filter.exact_noise=true"
    " filter.bounds=[-30,30] filter.transform=true model.noise=0.01",
    guarded="filter=guarded_map filter.model_runs=2",
    own="filter=custom filter.function=__main__.Momentum filter.jitter=0.01 grid.filter.gain=[0.1,0.2]",
    forcing="model.parameters=[forcing] initial.parameters=[7] initial.parameter_variance=1"
    " model.parameter_noise=0.01 truth.parameters=[8.5]",
    scales="model=two_scale_lorenz model.spin_up=5 observation=slow " + " ".join(f"model.{key}" for key in two_scales),
    truncated="model=truncated_lorenz model.size=4 model.dt=0.01 model.closure=[0.2,1] truth.model=two_scale_lorenz"
    " truth.dt=0.005 truth.spin_up=5 " + " ".join(f"truth.{key}" for key in two_scales),
    butterfly="model=lorenz63 model.spin_up=5 truth.sigma=9 truth.rho=27 truth.beta=2.5",
    damped="model=linear model.size=6 truth.size=8 truth.damping=0.9",
    ode="model=linear model.size=6 truth.model=custom truth.function=__main__.decay truth.kind=ode truth.substeps=2"
    " truth.spin_up=2 initial.near_truth=false initial.mean=1",
    sphere="filter=letkf filter.localization=40 model.radius=100"
    " model.coordinates=[[0,0],[0,20],[0,40],[30,0],[30,20],[30,40]]",
)
scores = td.run(
    "filter=etkf observation=linear observation.every=2 model.size=6 model.spin_up=5 steps=4 repeats=1 ensemble_size=8",
    "initial.near_truth=true initial.variance=0.2 backend=torch baseline=false log.tensorboard=false",
    "hydra.run.dir=twins",
    *twins,
)
assert scores.rmse.dims == ("case", "filter.gain", "repeat") and Path(scores.attrs["folder"]).samefile("twins")
added = "rmse_smoothed effective_sample_size parameter_forcing_mean parameter_forcing_spread push_size".split()
for entry in experiments(scores):
    assert entry["status"] == "ok" and entry["failure"] is None and "advice" in entry, entry
    if entry["params"]["case"] != "guarded":
        names = "rmse", "spread_analysis", "innovation_ratio", *added
        numbers[f"case {entry['params']}"] = [entry[name] for name in names if entry.get(name) is not None]
assert all(np.isfinite(scores[name].sel(case="guarded")).any() for name in ("inflation", "half_width", "model_runs"))
assert scores.replaced_members.sel(case="rhf").max() == 0

np.savetxt("lake.csv", np.column_stack([members[:, :2], lake[:, 1]]), delimiter=",")
Path("levels.csv").write_text("step,north,south\n1,2.0,1.5\n3,1.8,\n4,1.1,1.4\n")
scores = td.run(
    "filter=etkf model=custom model.function=__main__.leak model.per_member=true model.inputs=rain.npy",
    "model.parameters=[rate] initial.file=lake.csv smooth=true observation.file=levels.csv hydra.run.dir=measured",
    "observation=custom observation.function=__main__.first_two observation.per_member=true",
)
found = xarray.load_dataset("measured/analysis.nc")
numbers["measured"] = sizes(*(found[name] for name in ("mean", "spread", "smoothed", "smoothed_spread")))
numbers["measured"] += [scores.parameter_rate_mean.item(), scores.parameter_rate_spread.item()]

np.save("members.npy", members)
scores = td.run(
    "-m seed=1 filter=enkf,denkf model.size=6 initial.file=members.npy observation=interpolated backend=torch",
    "observation.file=buoy.txt observation.skip_rows=2 observation.columns=[step,east,height]",
    "observation.coordinates=[east] log.tensorboard=false hydra.sweep.dir=sweep",
)
numbers["sweep"] = scores.log_likelihood.sel(filter=["enkf", "denkf"]).values.ravel()
assert "south" in command("inspect", "levels.csv", "sensors=[south]")

# These would take too long to run: the ocean starts from a long free run.
ocean = [
    f"{part}.{key}" for part in ("model", "truth") for key in "side=9 friction=1e-11 froude=1500 rossby=2e-5".split()
]
rest = "truth.length=20 truth.matrix=[[1]] truth.closure=[0,1] truth.per_member=true".split()
assert "quasi_geostrophic" in command("--cfg", "job", "experiment=sakov_oke_qg_letkf", *ocean, *rest)
studies = """arctan_ensf arctan_million bocquet_2016_ienks bocquet_2019_letkf guard_settings lorenz63_particle
lorenz63_rhf mandel_2016_enkf sakov_oke_ekf sakov_oke_enkf_n sakov_oke_optimal_interpolation sakov_oke_var3d
sakov_oke_var4d spantini_2019_ienks steep_ienks truncated_guarded_map wilks_2005_enkf_n"""
listed = command("--help")
assert all(name in listed for name in studies.split())
Path("numbers.json").write_text(json.dumps({name: np.array(own, float).tolist() for name, own in numbers.items()}))
