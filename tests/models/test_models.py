"""The models against SciPy's integrator, and the draws and statistics against their definitions."""

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from helpers import scores

from torchdarn.analysis.inflation import rotate
from torchdarn.models.kuramoto_sivashinsky import KuramotoSivashinsky
from torchdarn.models.lorenz63 import Lorenz63
from torchdarn.models.lorenz96 import Lorenz96
from torchdarn.numerics import statistics
from torchdarn.numerics.draws import Draws

GRID = np.arange(32) * 2 * np.pi / 32


def lorenz96(_, x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(len(x))]


def lorenz63(_, x):
    return [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]]


def kuramoto_sivashinsky(_, u):
    def derivative(order):
        return np.fft.ifft((2j * np.pi * np.fft.fftfreq(32, 22 / 32)) ** order * np.fft.fft(u)).real

    return -u * derivative(1) - derivative(2) - derivative(4)


@pytest.mark.parametrize(
    ("model", "tendency", "start"),
    [
        (Lorenz96(32, 8.0, 0.005), lorenz96, 3 * np.sin(GRID**2)),
        (Lorenz63(10, 28, 8 / 3, 0.002), lorenz63, np.array([1.0, 2, 20])),
        (
            KuramotoSivashinsky(32, 22, 0.02),
            kuramoto_sivashinsky,
            np.cos(GRID) * (1 + np.sin(GRID)),
        ),
    ],
)
def test_models_follow_their_equations(model, tendency, start):
    states = start
    for _ in range(100):
        states = model(states)
    exact = scipy.integrate.solve_ivp(tendency, (0, 100 * model.dt), start, rtol=1e-10, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(states, exact, atol=1e-4)


@pytest.mark.parametrize("model", ["lorenz63", "kuramoto_sivashinsky", "linear"])
def test_each_model_can_be_tracked(run, model):
    summary = run(
        f"model={model} observation=linear filter=guarded_map observation.every=2 observation.stride=1 "
        "steps=200 burn_in=100 repeats=2"
    )
    assert (scores(summary) < 0.6 * scores(summary, "rmse_no_assimilation")).all()


def test_climatologies(run):
    assert scores(run("filter=none"), "rmse_climatology").mean() == pytest.approx(np.sqrt(13.25), rel=0.02)
    stationary = np.sqrt(0.04 / (1 - 0.98**2))
    assert scores(run("filter=none model=linear"), "rmse_climatology").mean() == pytest.approx(stationary, rel=0.03)


def test_draws_are_standard_normal_and_independent():
    draws = Draws.seeded([0, 0, 1], [0, 1, 0], "cpu").normal([1, 2], [20000], torch.float64).reshape(6, -1).numpy()
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef([*draws, np.roll(draws[0], 1)]) - np.eye(7)).max() < 0.03


def test_draws_are_splitmix64():
    # The key and label cancel, so the stream starts at 0: these are the generator's published first outputs.
    words = Draws(torch.tensor([5])).words(-5, 2)[0].tolist()
    assert [word % 2**64 for word in words] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_rotations_are_uniform():
    draws = Draws.seeded([0] * 4000, range(4000), "cpu")
    turned = rotate(torch.eye(4).double().expand(4000, 4, 4), draws, 1)
    torch.testing.assert_close(turned.mean(0), torch.full((4, 4), 0.25).double(), atol=0.03, rtol=0)


def test_crps_and_ranks():
    rng = np.random.default_rng(0)
    ensemble, truth = rng.normal(size=(9, 5)), rng.normal(size=5)
    crps, ranks = statistics.ensemble_scores(torch.tensor(ensemble)[None], torch.tensor(truth)[None])
    levels = np.linspace(-6, 6, 120001)[:, None]
    gaps = (ensemble[:, None] <= levels).mean(0) - (truth <= levels)
    assert crps.item() == pytest.approx((gaps**2).sum(0).mean() * 1e-4, abs=1e-3)
    assert ranks[0].tolist() == np.bincount((ensemble < truth).sum(0), minlength=10).tolist()


def test_a_consistent_filter_has_consistent_diagnostics(run):
    summary = run("model=linear model.size=4 observation=linear filter=etkf ensemble_size=60 burn_in=100 repeats=16")
    ranks = np.sum([entry["rank_histogram"] for entry in summary["experiments"]], axis=0)
    assert scores(summary, "chi_square").mean() == pytest.approx(1, abs=0.06)
    assert ranks.sum() == 16 * 225 * 4 and ranks[15:46].sum() / ranks.sum() == pytest.approx(0.5, abs=0.05)
