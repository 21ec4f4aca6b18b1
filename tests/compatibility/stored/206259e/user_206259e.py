"""The user's side of the files in this folder. It is never changed: they know its name and the text of `update`.

Its arrays are exact in binary, since a `logdir` knows them by their bytes.
"""

import numpy as np
import torch

import torchdarn as td

MEMBERS = (np.arange(32.0).reshape(8, 4) ** 2 % 23) / 8
VALUES = 1 + (np.arange(12.0).reshape(6, 2) ** 2 % 7) / 4
VALUES[1, 0] = np.nan
TRUTH = 1 + (np.arange(52.0).reshape(13, 4) % 5) / 4
LORENZ, SENSORS = td.Lorenz96(4, forcing=4.0, dt=0.03125), td.Pointwise(stride=2)


def drift(x):
    return 0.875 * x + 0.125 * x.roll(1, -1)


def fragile(x, step):
    """Some members fail before the checkpoint."""
    return torch.where((x[..., :1] > 1.25) & (step == 1), torch.nan, drift(x))


class Momentum(td.Filter):
    gain: td.PerExperiment = 0.25

    def first_memory(self, ensemble):
        return {"push": torch.zeros_like(ensemble[:, 0])}

    def update(self, problem):
        pull = problem.misfit(problem.mean).repeat_interleave(2, -1)
        problem.memory["push"] = 0.5 * problem.memory["push"] + problem.each(self.gain)[:, None] * pull
        problem.log("push_size", problem.memory["push"].norm(dim=-1))
        return problem.ensemble + problem.memory["push"][:, None] + 0.05 * problem.normal(*problem.ensemble.shape[1:])


_TWIN = "model.size=6 model.spin_up=10 initial.near_truth=true initial.variance=0.25 ensemble_size=5 steps=12"
_FILE = (
    "filter=etkf model=custom model.function=user_206259e.drift model.variables=[a,b,c,d] initial.file=members.csv "
    "observation=linear observation.file=readings.csv observation.step_length=6h smooth=1"
)
COMMANDS = {
    "grid": f"{_TWIN} filter=etkf observation=linear repeats=2 log.tensorboard=false +grid.filter.inflation=[1.0,1.1]",
    "file": _FILE,
    "guarded_map": f"{_TWIN} filter=guarded_map observation.every=2 repeats=2",
    # Two batches, of which the first is finished at the checkpoint.
    "smoother": "model=custom model.function=user_206259e.fragile model.size=4 truth.model=custom "
    "truth.function=user_206259e.drift truth.spin_up=2 initial.mean=1 initial.variance=0.25 observation=linear "
    "observation.every=2 ensemble_size=8 steps=12 repeats=1 smooth=2 failed_members=replace log.tensorboard=false "
    "+grid.filter=[enkf,etkf]",
}


def call(name, logdir):
    observations = td.Observations(range(2, 13, 2), VALUES, SENSORS, 0.5)
    if name == "guarded_map":
        guard = td.Guard(covariance=np.full(4, 4.0), bounds=(-8, 8))
        filter = td.GuardedMAP(guard=guard, max_iterations=5, model_runs=3, jacobian="jacrev", beta=1.5, rotate=True)
        return td.assimilate(LORENZ, MEMBERS, observations, filter, 0.0625, seed=1, truth=TRUTH, logdir=logdir)
    options = {"keep": ("steps", "members"), "smooth": 2, "variables": list("abcd")}
    if name == "own":
        filter = Momentum(gain=0.125, inflation=1.0625)
        return td.assimilate(drift, MEMBERS, observations, filter, seed=2, logdir=logdir, **options)
    filter = td.LETKF(localization=1.5, guard=True, inflation=[1.0, 1.125])
    return td.assimilate(LORENZ, MEMBERS, observations, filter, 0.0625, seed=3, truth=TRUTH, logdir=logdir, **options)


FILTERS = {
    "guarded_map": td.GuardedMAP(),
    "adaptive_letkf": td.LETKF(inflation="adaptive", localization="adaptive"),
    "ienks": td.IEnKS(lag=2, max_iterations=3),
    "particle": td.ParticleFilter(resample_below=0.25),
    "ekf": td.EKF(inflation=1.0625),
    "var4d": td.Var4D(lag=2, max_iterations=3, covariance_scale=0.5),
    "ensf": td.EnSF(diffusion_steps=10),
    "inversion_rn": td.InversionRN(inner=td.ETKF(inflation="adaptive", guard=True), beta=0.25),
    "own": Momentum(gain=0.125),
    "smoother": td.ETKF(bounds=(-4, 8), transform=True),
}


def analyser(name):
    return td.Analyser(FILTERS[name], SENSORS, 0.5, model=LORENZ, seed=4, smooth=2 * (name == "smoother"))


def cycled(analyser, members, times):
    """All that it shows after the analyses of these times."""
    for time in times:
        members = analyser.analyse(LORENZ(torch.as_tensor(members, dtype=torch.float64)), VALUES[time])
    shown = {"members": members, "weights": analyser.weights} | analyser.diagnostics
    if analyser.smoothed is not None:
        shown |= {"smoothed": analyser.smoothed.mean, "smoothed_spread": analyser.smoothed.spread}
    return {name: values for name, values in shown.items() if values is not None}
