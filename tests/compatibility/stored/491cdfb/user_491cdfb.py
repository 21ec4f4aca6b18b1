"""The user's side of the files in this folder. It is never changed: they hold a fingerprint of its code and values.

Its arrays are exact in binary, since a `logdir` knows them by their bytes. Each call takes a slice of its record.
"""

import numpy as np
import pandas as pd
import torch
import xarray

import torchdarn as td

FIRST = slice(0, 6)
LATER = slice(6, 9)
WHOLE = slice(0, 9)

MEMBERS = (np.arange(32.0).reshape(8, 4) ** 2 % 23) / 8
STEPS = np.arange(2, 20, 2)
VALUES = 1 + (np.arange(18.0).reshape(9, 2) ** 2 % 7) / 4
VALUES[1, 0] = np.nan
TRUTH = 1 + (np.arange(36.0).reshape(9, 4) % 5) / 4
DAYS = pd.date_range("2024-02-25", periods=9)
LEVELS = pd.DataFrame(VALUES, DAYS, ["upper", "lower"])
RAIN = pd.DataFrame({"rain": np.arange(9.0) ** 2 % 5 / 4, "melt": np.arange(9.0) % 2 / 8}, DAYS)
TIMES = np.array([0.25, 0.375, 1.5, 2.0, 2.125, 4.0, 4.5, 6.25, 6.5])
WALK = (np.arange(48.0) ** 3 % 13 - 6).reshape(24, 2) / 4 + (np.arange(24.0) ** 2 % 11 - 4).cumsum()[:, None] / 4
KEPT = 0.875
GEOMETRY = td.Geometry([0, 1, 2, 4])


def mix(x):
    return 0.125 * np.roll(x, 1, axis=-1)


def drift(x):
    return KEPT * x + mix(x)


def gauges(x):
    return x[..., ::2]


def decay(x):
    return 0.5 - 0.25 * x * x


def stay(x):
    return x


def twice(x):
    return x[..., [0, 0]]


def glide(x, dt):
    return np.stack([x[..., 0] + dt * x[..., 1], x[..., 1]], axis=-1)


def jostling(dt):
    return 0.125 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


def position(x):
    return x[..., :1]


def fill(x, inputs):
    return 0.75 * x + inputs[..., :1] + inputs[..., 1:]


def cool(field):
    return 0.875 * field + 0.125


def buoys(field):
    return np.stack([field[..., 1, 1], field[..., 2, 3]], axis=-1)


def exchange(fields, parameters):
    flux = parameters[..., 0, None, None] * (fields["air"] - fields["sst"])
    return {"sst": fields["sst"] + 0.25 * flux, "air": fields["air"] - flux}


def ship(fields):
    return np.stack([fields["sst"][..., 1, 1], fields["air"][..., 0, 0]], axis=-1)


class Store:
    def __init__(self, kept):
        self.kept = np.array(kept)

    def __call__(self, x, inputs):
        return self.kept * x + self.inflow(inputs)


class Catchment(Store):
    shares = (1.0, 0.5)

    def inflow(self, inputs):
        return self.shares[0] * inputs[..., :1] + self.shares[1] * inputs[..., 1:]


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 4)
        with torch.no_grad():
            self.layer.weight.copy_((torch.arange(16.0).reshape(4, 4) % 5 - 2) / 8)
            self.layer.bias.fill_(0.125)

    def forward(self, x):
        return 0.75 * x + torch.tanh(self.layer(x))


class LocalGain(td.Filter):
    localization: td.PerExperiment = 1.5

    def first_memory(self, ensemble):
        return {"push": torch.zeros_like(ensemble[:, 0])}

    def update(self, problem):
        _, across = self.tapers(problem)
        pull = (problem.misfit(problem.mean)[:, None] @ across)[:, 0]
        problem.memory["push"] = 0.5 * problem.memory["push"] + 0.125 * pull
        return td.Analysis(problem.mean + problem.memory["push"], 0.875 * problem.anomalies)


def grid(shift, masked):
    values = ((np.arange(96.0).reshape(8, 3, 4) + shift) ** 2 % 29) / 8
    if masked:
        values[:, 0, :2] = np.nan
    coordinates = {
        "lat": ("lat", [50.0, 51.0, 52.0], {"units": "degrees_north"}),
        "lon": ("lon", [0.0, 1.0, 2.0, 3.0], {"units": "degrees_east"}),
    }
    return xarray.DataArray(values, coordinates, ["member", "lat", "lon"], attrs={"units": "K"})


def readings(rows, operator=gauges):
    return td.Observations(STEPS[rows], VALUES[rows], operator, 0.5)


# Each of these takes a slice of its record, a folder to go on from or None, and more arguments for `assimilate`.
def functions(rows, earlier, **more):
    filter = td.EnKF(inflation=[1.0, 1.125])
    options = {"keep": ("steps", "members"), "smooth": 2, "variables": list("abcd"), "backend": "torch"}
    return td.assimilate(drift, earlier or MEMBERS, readings(rows), filter, 0.0625, 1, **options, **more)


def network(rows, earlier, **more):
    options = {"geometry": GEOMETRY, "truth": TRUTH[rows], "backend": "torch"}
    return td.assimilate(Network().eval(), earlier or MEMBERS, readings(rows), LocalGain(), seed=2, **options, **more)


def compiled(rows, earlier, **more):
    return td.assimilate(td.ODE(decay, 0.125), earlier or MEMBERS, readings(rows), td.ETKF(), compile=True, **more)


def guarded_map(rows, earlier, **more):
    noise = td.Correlated(0.0625, length=2.0)
    options = {"geometry": GEOMETRY, "backend": "torch"}
    return td.assimilate(drift, earlier or MEMBERS, readings(rows), td.GuardedMAP(), noise, 3, **options, **more)


def dated(rows, earlier, **more):
    levels = td.Observations(LEVELS[rows], operator=gauges, noise=[0.25, 0.5], bias=[0.0, 0.25], step_length="1d")
    model = Catchment([0.5, 0.625, 0.75, 0.875])
    members = earlier or pd.DataFrame(MEMBERS, columns=["soil", "snow", "lake", "ground"])
    options = {"inputs": RAIN[: rows.stop], "withhold": "lower", "backend": "torch"}
    return td.assimilate(model, members, levels, td.ETKF(), 0.0625, 4, **options, **more)


def irregular(rows, earlier, **more):
    fixes = td.Observations(TIMES[rows], VALUES[rows, 1], position, 0.25, irregular=True, start=0.0)
    return td.assimilate(glide, earlier or MEMBERS[:, :2], fixes, td.ETKF(), jostling, 5, backend="torch", **more)


def field(rows, earlier, **more):
    members = earlier or grid(0, masked=True).rename("sst")
    filter = td.LETKF(localization=128.0)
    noise = td.Correlated(0.0625, length=128.0)
    return td.assimilate(cool, members, readings(rows, buoys), filter, noise, 6, backend="torch", **more)


def dataset(rows, earlier, **more):
    fields = {"sst": grid(0, masked=False), "air": grid(5, masked=False), "rate": ("member", MEMBERS[:, 1] / 8)}
    members = earlier or xarray.Dataset(fields)
    noise = {"sst": 0.03125, "air": 0.125}
    options = {"parameters": ["rate"], "backend": "torch"}
    return td.assimilate(exchange, members, readings(rows, ship), td.ETKF(), noise, 7, **options, **more)


def fit(logdir):
    walk = td.Observations(range(24), WALK, twice, 4.0, sensors=["new", "old"])
    options = {"unknown": ["model_noise", "noise", "bias[old]"], "until": 17, "backend": "torch", "progress": False}
    return td.fit(stay, MEMBERS[:, :1] - 2, walk, td.ETKF(exact_noise=True), 0.125, logdir=logdir, **options)


_CUSTOM = "backend=torch model=custom model.function=user_491cdfb"
COMMANDS = {
    "twin": f"{_CUSTOM}.drift model.size=4 model.spin_up=2 model.noise=0.0625 model.noise_length=2 initial.mean=1 "
    "initial.variance=0.25 initial.length=1 correlation_shape=matern32 observation=linear observation.every=2 "
    "filter=etkf ensemble_size=8 steps=12 repeats=2",
    "dated": f"{_CUSTOM}.fill model.inputs=rain.csv model.noise=0.0625 initial.file=members.csv filter=etkf "
    "observation=linear observation.file=levels.csv observation.step_length=1d observation.withhold=[lower] "
    "observation.bias=[0,0.25] log.tensorboard=false",
    "field": f"{_CUSTOM}.cool model.noise=0.0625 initial.file=sea.nc filter=letkf filter.localization=128 "
    "observation=custom observation.function=user_491cdfb.buoys observation.file=buoys.csv log.tensorboard=false",
    "fit": f"{_CUSTOM}.stay model.size=1 model.noise=0.125 initial.mean=0 initial.variance=1 ensemble_size=8 "
    "filter=etkf filter.exact_noise=true observation=custom observation.function=user_491cdfb.twice "
    "observation.file=walk.csv observation.variance=4 fit.unknown=[model_noise,noise] fit.until=17 "
    "log.tensorboard=false",
}

FILTERS = {
    "guarded_map": td.GuardedMAP(),
    "adaptive_letkf": td.LETKF(inflation="adaptive", localization="adaptive"),
    "drifting_ienks": td.IEnKS(lag=2, max_iterations=3, localization=1.5, drift=0.25),
    "local_gain": LocalGain(),
    "smoother": td.ETKF(),
}


def analyser(name):
    lag = 2 if name == "smoother" else 0
    return td.Analyser(FILTERS[name], gauges, 0.5, model=drift, geometry=GEOMETRY, seed=8, smooth=lag)


def cycled(analyser, members, times):
    """All that it shows after the analyses of these times."""
    for time in times:
        members = analyser.analyse(drift(np.asarray(members)), VALUES[time])
    shown = {"members": members} | analyser.diagnostics
    if analyser.smoothed is not None:
        shown |= {"smoothed": analyser.smoothed.mean, "smoothed_spread": analyser.smoothed.spread}
    return shown
