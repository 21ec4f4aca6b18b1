"""Estimating parameters, from the command line and with built-in models."""

import numpy as np
import pytest
import torch
import xarray
from helpers import scores, series

import torchdarn as td
from torchdarn.reporting import tables

FORCING = (
    "observation=linear observation.stride=1 observation.every=2 model.size=12 repeats=2 model.parameters=[forcing]"
)
OWN = """
def step(x, t, parameters):
    return parameters[..., :1] * x + parameters[..., 1:] * (t % 7 - 3)
"""


def test_a_wrong_forcing_is_learned(run):
    summary = run(f"{FORCING} filter=guarded_map steps=400 initial.parameter_variance=4 +grid.model.forcing=[6,10]")
    means, spreads = scores(summary, "parameter_forcing_mean"), scores(summary, "parameter_forcing_spread")
    assert summary["batches"] == 1 and (abs(means - 8) < 0.3).all() and (spreads < 0.3).all()
    data = series(summary)
    np.testing.assert_allclose(data.parameter_forcing_mean.sel(step=400), means)
    np.testing.assert_allclose(np.sqrt(((data.truth - data.estimate) ** 2).mean("variable")), data.rmse[0])
    assert data.sizes["variable"] == 12 and tables.number(means[:2].mean()) in tables.as_text(tables.rows_of([summary]))


@pytest.mark.parametrize("name", ["ietkf_rn", "linear_rn", "inversion_rn", "eakf", "ienks", "none"])
def test_the_prior_is_as_asked_and_every_filter_runs(run, name):
    prior = "initial.parameters=[5] initial.parameter_variance=[0.25] ensemble_size=400" * (name == "none")
    summary = run(f"{FORCING} filter={name} filter.max_iterations=5 steps=4 {prior or 'initial.parameter_variance=1'}")
    assert np.isfinite(scores(summary)).all()
    if prior:
        found = [scores(summary, f"parameter_forcing_{kind}") for kind in ("mean", "spread")]
        np.testing.assert_allclose(found, [[5, 5], [0.5, 0.5]], atol=0.07)


def test_a_users_parameters_in_a_twin_and_on_a_file(run, tmp_path):
    (tmp_path / "driven.py").write_text(OWN)
    common = "model=custom model.function=driven.step model.parameters=[keep,gain] observation=linear filter=etkf"
    prior = "initial.mean=[0] initial.variance=1 initial.parameters=[0.5,1] initial.parameter_variance=[0.01,0.5]"
    twin = run(f"{common} {prior} truth.parameters=[0.6,2] observation.every=1 steps=300 observation.variance=0.1")
    np.testing.assert_allclose(
        np.median([scores(twin, f"parameter_{name}_mean") for name in ("keep", "gain")], 1), [0.6, 2], rtol=0.05
    )
    members = np.random.default_rng(0).normal([0, 0.5, 1], 0.2, (9, 3))
    np.savetxt(tmp_path / "members.csv", members, delimiter=",")
    (tmp_path / "obs.csv").write_text("step,a\n1,-4\n3,-3\n")
    data = xarray.load_dataset(
        run(f"{common} initial.file=members.csv observation.file=obs.csv")["folder"] / "analysis.nc"
    )
    names = {}
    exec(OWN, names)
    observations = td.Observations([1, 3], [-4, -3], td.Pointwise(), 1.0)
    expected = td.assimilate(names["step"], members, observations, td.ETKF(), parameters=["keep", "gain"]).to_xarray()
    np.testing.assert_allclose(data["mean"].sel(variable="gain"), expected["mean"].sel(variable="gain"))


def test_a_built_in_model_takes_its_named_parameters_from_the_state():
    members = torch.tensor([[1.0, 2, 20, 2, 25], [2, 1, 22, 3, 30]]).double()
    observations = td.Observations([1], [[0.0] * 3], td.Pointwise(), 1.0)
    result = td.assimilate(td.Lorenz63(), members, observations, td.NoFilter(), parameters=["beta", "rho"])
    torch.testing.assert_close(result.ensemble[0, 1, :3], td.Lorenz63(rho=30, beta=3)(members[1, :3]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (FORCING, "needs initial.parameter_variance"),
        (f"{FORCING} initial.parameter_variance=[1,2]", "initial.parameter_variance must have a number for each"),
        (f"{FORCING} initial.parameter_variance=0", "initial.parameter_variance must be positive"),
        ("initial.parameters=[1]", "initial.parameters must have a number for each of model.parameters"),
        ("model.parameters=[rho] initial.parameter_variance=1", "Lorenz96 has no rho to estimate; it has forcing"),
        ("model.parameters=[../a] initial.parameter_variance=1", "model.parameters must be different names"),
        (
            "model=custom model.function=a.b model.parameters=[a] initial.parameter_variance=1",
            "needs initial.parameters",
        ),
    ],
)
def test_incomplete_settings_are_named(run, arguments, message):
    with pytest.raises(td.InputError, match=message):
        run(arguments)
