"""Small problems and shortcuts that the tests share."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
import xarray

import torchdarn as td
from torchdarn.config.filters import listed
from torchdarn.run_folder.batch_writer import BatchWriter

COMMAND = [sys.executable, "-m", "torchdarn"]

ONE_STATE = ("optimal_interpolation", "var3d", "ekf", "var4d")  # they forecast it, and no members
FILTERS = {
    "none": lambda: td.NoFilter(),
    "etkf": lambda: td.ETKF(inflation=1.02, rotate=True),
    "ietkf_rn": lambda: td.IETKFRN(max_iterations=20, beta=0.5),
    "ietkf_rn_jacrev": lambda: td.IETKFRN(jacobian="jacrev", max_iterations=5, beta=0.5, ensemble_weight=0.5),
    "linear_rn": lambda: td.LinearRN(beta=0.5),
    "inversion_rn": lambda: td.InversionRN(beta=0.3),
    "lm_enrml": lambda: td.LMEnRML(),
    "guarded_map": lambda: td.GuardedMAP(),
    "guarded_map_one_run": lambda: td.GuardedMAP(model_runs=1),
    "enkf": lambda: td.EnKF(localization=2),
    "denkf": lambda: td.DEnKF(localization=2, relaxation=0.3),
    "letkf": lambda: td.LETKF(localization=2, guard=True),
    "eakf": lambda: td.EAKF(localization=2, additive_inflation=0.01),
    "ienks": lambda: td.IEnKS(lag=2),
    "ienks_local": lambda: td.IEnKS(localization=2),
    "letkf_adaptive": lambda: td.LETKF(inflation="adaptive", localization="adaptive"),
    "eakf_adaptive": lambda: td.EAKF(inflation="adaptive", localization="adaptive", exact_noise=True),
}
# A new built-in filter meets the shared tests on its defaults.
FILTERS |= {name: own.load() for name, own in listed().items() if name not in (*FILTERS, "ietkf_rn_const")}


def cli(arguments, cwd, **options):
    return subprocess.run([*COMMAND, *arguments.split()], cwd=cwd, capture_output=True, text=True, **options)


def series(summary):
    return xarray.load_dataset(summary["folder"] / "series.nc")


def scores(summary, name="rmse"):
    return np.array([entry[name] for entry in summary["experiments"]], dtype=float)


def lorenz96(x, forcing=8.0, dt=0.05):
    def tendency(x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing

    k1 = tendency(x)
    k2 = tendency(x + dt / 2 * k1)
    k3 = tendency(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3))


def identity(x):
    return x


def every_second(x):
    return x[..., ::2]


def cubic(x):
    return x[..., ::2] ** 3 / 5


def random_covariance(rng, size):
    factor = rng.normal(size=(size, size))
    return factor @ factor.T / size + 0.3 * np.eye(size)


def analyse(filter, ensemble, values, operator, noise=1.0, **options):
    """One analysis, at step 0."""
    observations = td.Observations([0], np.asarray(values)[..., None, :], operator, noise)
    return td.assimilate(identity, ensemble, observations, filter, **options)


def one_saved_cycle(name, path, ensemble, values, noise, step):
    runs_model = name in ("ienks", "ienks_local", "guarded_map", *ONE_STATE)
    analyser = td.Analyser(FILTERS[name](), every_second, noise, model=lorenz96 if runs_model else None)
    if path.exists():
        analyser.load(path)
    analysis = analyser.analyse(ensemble, values, step=step)
    analyser.save(path)
    return analysis


def linear_operator(matrix):
    return lambda x: x @ torch.as_tensor(matrix).mT


def lorenz96_twin(size=40, members=20, every=1, cycles=300, repeats=4, model=lorenz96):
    """The truth, a cold first ensemble, and observations of everything with R = I."""
    rng = np.random.default_rng(0)
    states, path = torch.tensor(8 + rng.normal(size=(repeats, members + 1, size))), []
    for _ in range(200):
        states = model(states)
    for _ in range(every * cycles):
        path.append(model(path[-1] if path else states[:, 0]))
    truth = torch.stack(path[every - 1 :: every], dim=1)
    values = truth.numpy() + rng.normal(size=truth.shape)
    return truth, states[:, 1:], td.Observations(every * np.arange(1, cycles + 1), values, identity, 1.0)


def settled_error(result, truth):
    """The RMSE over the later half."""
    return (result.mean - truth)[:, truth.shape[1] // 2 :].square().mean(-1).sqrt().mean().item()


def stop_after(run, command, saves):
    original, count = BatchWriter.save, iter(range(1, saves + 1))

    def save(batch):
        original(batch)
        if next(count) == saves:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BatchWriter, "save", save)
        run(f"{command} checkpoint_seconds=0", "out")


def python(program, *arguments, cwd=None, **variables):
    """In a process of its own, with as many threads as there are cores unless the `variables` say otherwise."""
    environment = {name: own for name, own in os.environ.items() if "NUM_THREADS" not in name} | variables
    command = [sys.executable, "-W", "ignore:In ", "-c", textwrap.dedent(program), *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done
