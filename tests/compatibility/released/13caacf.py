"""A program that uses every public name, argument, config key and command of that release. It is never changed.

It runs in an empty folder and writes `numbers.json`. The file of its name beside it has what that release wrote.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
import xarray

import torchdarn as td

warnings.simplefilter("ignore")
numbers = {}
rng = np.random.default_rng(0)
members, values = 2 + rng.normal(size=(10, 8)), 2 + rng.normal(size=(3, 4))
values[1, 2] = np.nan
ring = td.Geometry(coordinates=np.arange(8), period=8)


def tendency(x, t):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8 + 0.1 * t


def sensors(x):
    return x[..., ::2]


model = td.ODE(tendency=tendency, dt=0.05, substeps=2)
observations = td.Observations(
    steps=[0, 2, 5],
    values=values,
    operator=sensors,
    noise=0.5,
    variances=np.where(values > 2, 0.3, np.nan),
    locations=[0, 2, 4, 6],
    gross_error=20,
    sensors=["a", "b", "c", "d"],
    times=[0.0, 0.1, 0.25],
)
assert (observations.steps, observations.sensors, observations.times) == ([0, 2, 5], list("abcd"), [0.0, 0.1, 0.25])
assert observations.values.shape == observations.variances.shape == (3, 4) and observations.noise == 0.5
assert (observations.operator, observations.locations, observations.gross_error) == (sensors, [0, 2, 4, 6], 20)
assert (model.tendency, model.dt, model.substeps) == (tendency, 0.05, 2)

guard = td.Guard(covariance=np.full(8, 4.0), bounds=(-10, None), widen=True)
common = {"inflation": [1.0, 1.1], "additive_inflation": 0.01, "relaxation": 0.2, "rotate": True, "beta": 0.7}
filters = {
    "none": td.NoFilter(**common),
    "etkf": td.ETKF(guard=guard, localization=None, **common),
    "letkf": td.LETKF(localization="auto", guard=True, **common),
    "eakf": td.EAKF(localization=2, **common),
    "enkf": td.EnKF(localization=[2, 3], **common),
    "denkf": td.DEnKF(guard=td.Guard(bounds="off"), **common),
    "ienks": td.IEnKS(lag=1, max_iterations=4, **common),
    "lm_enrml": td.LMEnRML(max_iterations=4, damping=2.0, **common),
    "inversion_rn": td.InversionRN(inner=td.DEnKF(inflation=1.05), beta=0.3),
    "linear_rn": td.LinearRN(covariance=np.eye(8), ensemble_weight=0.3, beta=0.8, beta_lower=0.2, delta=0.9),
    "linear_rn by default": td.LinearRN(localization=2),
    "ietkf_rn by default": td.IETKFRN(beta=0.5, max_iterations=10),
    "ietkf_rn": td.IETKFRN(
        covariance=2.0,
        ensemble_weight=0.5,
        jacobian="spsa",
        max_iterations=10,
        schedule="geometric",
        gamma_scale=2,
        gamma_ratio=0.8,
        descent_only=True,
        perturbation=0.01,
        localization=3,
        **common,
    ),
    "guarded_map": td.GuardedMAP(
        covariance=4.0, bounds="auto", guard=True, jacobian="jacrev", max_iterations=6, localization="auto", **common
    ),
}
for name, filter in filters.items():
    result = td.assimilate(
        model=model,
        ensemble=members,
        observations=observations,
        filter=filter,
        model_noise=0.001,
        seed=3,
        dt=1.0,
        geometry=ring,
        parameters=0,
        differentiable=False,
        backend="auto",
        compile=False,
    )
    assert isinstance(result, td.Result) and set(result.status) == {"ok"} and set(result.diverged_at) == {None}
    assert result.mean.shape[1:] == result.spread.shape[1:] == (3, 8) and result.ensemble.shape[1:] == (10, 8)
    assert isinstance(result.backend, str) and (result.smoothed is None) == (name != "ienks")
    if name != "guarded_map":  # its numbers may improve
        parts = result.mean, result.spread, result.ensemble, result.log_likelihood, result.smoothed
        numbers[name] = [part.square().sum().item() for part in parts if part is not None]
        series = "residual_background residual_analysis residual_bound observations chi_square rejected"
        numbers[name] += [result.diagnostics[key].sum().item() for key in series.split()]
assert (filters["ienks"].lag, filters["letkf"].localization, filters["linear_rn"].ensemble_weight) == (1, "auto", 0.3)
fields = "mean spread ensemble status diverged_at log_likelihood diagnostics smoothed backend"
assert td.Result(*(getattr(result, name) for name in fields.split())).mean is result.mean

augmented = torch.tensor(np.column_stack([members, rng.normal(0.9, 0.1, 10)]), requires_grad=True)
plain = td.Observations([0, 2, 5], values, sensors, np.eye(4) + 0.1)
result = td.assimilate(lambda x, parameters: parameters * x, augmented, plain, td.ETKF(), 0.0, 1, parameters=1)
result.log_likelihood.sum().backward()
numbers["parameters"] = [result.mean[0, -1, -1].item(), augmented.grad.square().sum().item()]

wider = td.Geometry.ring(size=8).with_globals(count=1)
points = ring.as_points(coordinates=[0, 7], name="points", count=2)
numbers["geometry"] = [
    *ring.separation(one=points, other=points[::-1]),
    *ring.distances(one=points, other=ring.points).ravel(),
    *ring.neighbours(centres=points, points=ring.points, radius=1.5)[1].ravel(),
    *(ring.reach(count=4), len(wider.points), *ring.periods),
]


def analyser():
    options = {"locations": [0, 2, 4, 6], "gross_error": 20, "geometry": ring, "model": model, "dt": 1.0, "seed": 2}
    return td.Analyser(filter=td.EnKF(localization=2), operator=sensors, noise=0.5, **options)


first, second = analyser(), analyser()
analysis = first.analyse(ensemble=members, values=values[0], step=1, variances=np.full(4, 0.4))
first.save(path="state.safetensors")
second.load(path="state.safetensors")
numbers["analyser"] = [*second.analyse(analysis, values[1]).mean(0), second.diagnostics["chi_square"].item()]
assert second.status == ["ok"]

text = "Tag;süd;nord;süd_error\n02.01.2024;1,5;-999;0,5\n04.01.2024;2;1;\n"
Path("readings.csv").write_text(text, encoding="latin-1")
options = {"step_length": "1d", "start": "01.01.2024", "time_column": "Tag", "error_kind": "std", "date_order": "dmy"}
options |= {"decimal": "comma", "encoding": "latin-1", "missing": -999}
read = td.read_observations(
    path="readings.csv",
    operator=sensors,
    noise=1.0,
    locations=[0, 2],
    gross_error=9,
    sensors=["nord", "süd"],
    **options,
)
numbers["file"] = [*read.steps, read.values.nansum().item(), read.variances.nansum().item()]
xarray.Dataset({name: (("step", "sensor"), values[:, :2]) for name in "uv"}, {"step": [1, 2, 4]}).to_netcdf("two.nc")
assert td.read_observations("two.nc", sensors, 1.0, variable="v").steps == [1, 2, 4]
try:
    td.ETKF(inflation=-1)
    sys.exit("a negative inflation was accepted")
except td.InputError as error:
    assert isinstance(error, ValueError)


def command(*arguments):
    done = subprocess.run([sys.executable, "-m", "torchdarn", *arguments], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


def scores(folder, name):
    return [entry[name] for entry in json.loads(Path(folder, "summary.json").read_text())["experiments"]]


def case(name, settings):
    return [f"+cases.{name}.{setting}" for setting in settings.split()]


command(
    *["hydra.run.dir=twins", "model=lorenz96", "observation=linear", "filter=etkf", "ensemble_size=8", "steps=8"],
    *["repeats=2", "burn_in=2", "seed=5", "device=cpu", "dtype=float64", "backend=auto", "compile=false", "threads=1"],
    *["diagnostics=true", "baseline=true", "memory_gb=1", "checkpoint_seconds=5", "best_of=[filter.inflation]"],
    *["log.tensorboard=true", "log.experiments=1", "log.trace_steps=[4]", "observation.every=2", "model.spin_up=100"],
    *case("wrong", "model.size=8 model.dt=0.04 model.forcing=7 truth.forcing=9 model.noise=0.01 truth.noise=0.02"),
    *case("wrong", "observation.stride=4 observation.variance=[1,2] observation.assumed_variance=3"),
    *case("wrong", "grid.filter.inflation=[1,1.1] filter.additive_inflation=0.01 filter.relaxation=0.1"),
    *case("wrong", "filter.rotate=true filter.guard=true filter.bounds=[-20,20] filter.localization=2"),
    *case("wrong", "model.coordinates=[0,1,2,3,4,5,6,8] model.period=9 observation.locations=[0,4]"),
    *case("small", "model.name=lorenz63 model.size=3 model.dt=0.01 model.sigma=9 model.rho=27 model.beta=2.5"),
    *case("small", "filter.name=ienks filter.lag=2 initial.near_truth=true initial.variance=0.5"),
    *case("flame", "model.name=kuramoto_sivashinsky model.size=16 model.length=22 model.dt=0.5"),
    *case("flame", "filter.name=lm_enrml filter.damping=1 observation.name=cubic observation.gross_error=30"),
    *case("ring", "model.name=linear model.size=6 model.damping=0.9 model.noise=0.1 filter.name=linear_rn"),
    *case("ring", "filter.covariance=hybrid filter.ensemble_weight=0.2 filter.beta_lower=0.2 filter.delta=0.9"),
    *case("matrix", "model.name=linear model.size=2 model.matrix=[[0.9,0.1],[0,0.8]] model.noise=0.1"),
    *case("matrix", "filter.name=inversion_rn filter.inner=denkf filter.beta=0.2"),
    *case("paper", "model.size=8 filter.name=ietkf_rn filter.jacobian=spsa filter.max_iterations=9 filter.beta=0.1"),
    *case("paper", "filter.schedule=geometric filter.gamma_ratio=0.8 filter.gamma_scale=2 filter.perturbation=0.002"),
    *case("paper", "filter.descent_only=true observation.name=exponential"),
    *case("constant", "model.size=8 filter.name=ietkf_rn_const filter.max_iterations=3 filter.covariance=full"),
    *case("constant", "observation.name=custom observation.function=torchdarn.experiments.hard_operators.product"),
)
numbers["twins"] = [value for name in ("rmse", "rmse_no_assimilation", "crps") for value in scores("twins", name)]
assert {"rmse", "spread", "truth", "estimate"} <= set(xarray.load_dataset("twins/series.nc"))

Path("own.py").write_text("def decay(x):\n    return -0.1 * x\n\n\ndef observe(x):\n    return x[..., :2] ** 2\n")
np.savetxt("members.csv", members[:, :3], delimiter=",")
own = ["model=custom", "model.function=own.decay", "model.kind=ode", "model.substeps=2", "model.variables=[a,b,c]"]
own += ["observation=custom", "observation.function=own.observe", "filter=enkf"]
command(
    *own,
    *["hydra.run.dir=measured", "initial.file=members.csv", "observation.file=readings.csv"],
    *["observation.step_length=1d", "observation.start='01.01.2024'", "observation.time_column=Tag"],
    *["observation.sensors=[nord,'süd']", "observation.error_kind=std", "observation.date_order=dmy"],
    *["observation.decimal=comma", "observation.encoding=latin-1", "observation.missing=-999"],
)
numbers["measured"] = xarray.load_dataset("measured/analysis.nc")["mean"].sel(variable="b").values.ravel().tolist()
command(
    *["-m", *own, "hydra.sweep.dir=sweep", "initial.mean=[1,2,3]", "initial.variance=0.1", "observation.file=two.nc"],
    *["observation.variable=u", "seed=1,2", "+grid.filter.inflation=[1,1.2]"],
)
numbers["sweep"] = scores("sweep/0", "chi_square") + scores("sweep/1", "log_likelihood")
assert "report.csv" in command("report", "sweep") and "guarded_map" in command("--help")
assert "--quick" in command("paper", "--help") and "ietkf_rn" in command("--cfg", "job", "experiment=compare")
Path("numbers.json").write_text(json.dumps({name: np.array(own, float).tolist() for name, own in numbers.items()}))
