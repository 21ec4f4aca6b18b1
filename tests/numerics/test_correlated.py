"""`Correlated`, against the matrix that it stands for."""

import numpy as np
import pytest
import torch
from helpers import analyse, identity, scores

import torchdarn as td
from torchdarn.numerics import correlated

PLANE = td.Geometry(np.argwhere(np.ones((12, 10))))
SPHERE = td.Geometry.sphere(*np.random.default_rng(0).uniform([40, -10], [60, 10], (30, 2)).T)
SHAPES = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "gaussian": lambda r: np.exp(-r * r / 2),
}


def matrix(geometry, variance, length, shape="exponential", points=None):
    points = geometry.points if points is None else points
    deviations = np.sqrt(variance * np.ones(len(points)))
    return SHAPES[shape](geometry.distances(points, points) / length) * np.outer(deviations, deviations)


def problem(size, sensors=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(8, size)), rng.normal(size=(2, -(-size // sensors))), td.Pointwise(stride=sensors)


@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.ETKF(), td.EKF()])
@pytest.mark.parametrize(
    ("geometry", "length", "shape"),
    [
        (SPHERE, 300, "exponential"),
        (td.Geometry.ring(30), 4, "exponential"),
        (PLANE, 2, "matern32"),
        (PLANE, 1, "gaussian"),
    ],
)
def test_it_is_its_matrix_as_q_and_as_r(filter, geometry, length, shape):
    members, values, operator = problem(size := len(geometry.points))
    variances, sensors = np.linspace(0.1, 0.3, size), geometry.points[::3]
    forms = [
        (td.Correlated(variances, length, shape=shape), td.Correlated(0.5, length, shape=shape)),
        (matrix(geometry, variances, length, shape), matrix(geometry, 0.5, length, shape, sensors)),
    ]
    runs = [
        td.assimilate(identity, members, td.Observations([1, 3], values, operator, R), filter, Q, geometry=geometry)
        for Q, R in forms
    ]
    torch.testing.assert_close(runs[0].mean, runs[1].mean)


def test_r_follows_sensors_that_move_also_in_an_analyser():
    (members, values, operator), line = problem(9), td.Geometry(range(9))
    places = np.array([[0, 3, 6], [1, 1.5, 8]])[..., None]
    matrices = [matrix(line, 0.5, 2, points=own) for own in places]
    found, wanted = (
        td.assimilate(
            identity, members, td.Observations([1, 2], values, operator, R, locations=places), td.ETKF(), geometry=line
        )
        for R in (td.Correlated(0.5, 2), matrices)
    )
    analyser = td.Analyser(td.ETKF(), operator, td.Correlated(0.5, 2), geometry=line)
    for own, where in zip(values, places, strict=True):
        members = analyser.analyse(members, own, locations=where)
    torch.testing.assert_close([found.ensemble[0], torch.tensor(members)], [wanted.ensemble[0]] * 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_draws_without_a_matrix_have_its_covariance(shape, monkeypatch):
    monkeypatch.setattr(correlated, "_LARGEST_DENSE", 0)
    geometry = td.Geometry(np.vstack([PLANE.points, PLANE.points[:1], [np.nan] * 2]))  # a twin, and one with no place
    covariance = correlated.over_state(td.Correlated(2.0, 3, shape=shape), "Q", geometry, torch.zeros(1).double())
    root, wanted = covariance.root_times(torch.eye(122).double()[None])[0], matrix(geometry, 2.0, 3, shape)
    wanted[-1, :-1] = wanted[:-1, -1] = 0
    np.testing.assert_allclose(covariance.whole(122)[0], wanted, atol=1e-9)
    np.testing.assert_allclose(root.T @ root, wanted, atol=0.1)


def test_a_long_length_on_a_plane_that_wraps_is_still_a_covariance():
    torus = td.Geometry(PLANE.points, period=[12, 10])
    for length in (1, 8):
        found = correlated.over_state(td.Correlated(1, length), "Q", torus, torch.zeros(1).double())
        assert torch.linalg.eigvalsh(found.whole(120)).min() > 0


def test_a_large_state_is_filtered_without_a_matrix():
    ring, noise = td.Geometry.ring(40_000), td.Correlated(0.04, 20)  # its matrix would take 13 GB
    truth = noise.draw(ring, 2, seed=1)[0]
    observations = td.Observations([1], truth[None, ::10], td.Pointwise(stride=10), 1e-4)
    result = td.assimilate(lambda x: 0 * x, np.zeros((5, 40_000)), observations, td.GuardedMAP(), noise, geometry=ring)
    best = 0.04 * (1 / np.tanh(0.5) - 2)  # the mean variance of a bridge between exact sensors
    assert (result.mean[0, 0] - truth).square().mean().item() == pytest.approx(best, rel=0.1)


def test_it_draws_a_first_ensemble():
    members = td.Correlated([1.0, 4.0, 9.0], 2).draw(td.Geometry([0, 1, 3]), 20_000, mean=[5, 6, 7], seed=3)
    np.testing.assert_allclose(members.mean(0), [5, 6, 7], atol=0.1)
    np.testing.assert_allclose(members.T.cov(), matrix(td.Geometry([0, 1, 3]), np.array([1, 4, 9]), 2), rtol=0.1)


def test_parameters_get_only_their_own_drift():
    members, values, operator = problem(30)
    observations, noise = td.Observations([1, 2], values, operator, 1.0), td.Correlated(0.1, 300)
    given, named = (
        (lambda x, parameters: x, np.c_[members, members[:, 0]], observations, td.ETKF()),
        {"parameters": 1, "parameter_noise": 0.01},
    )
    found, wanted = (td.assimilate(*given, Q, geometry=SPHERE, **named) for Q in (noise, matrix(SPHERE, 0.1, 300)))
    torch.testing.assert_close(found.ensemble, wanted.ensemble)


def test_gradients_reach_the_variance_and_the_length():
    members, values, operator = problem(30)

    def fit(variance, length):
        observations, noise = td.Observations([1, 2], values, operator, 1.0), td.Correlated(variance, length)
        return td.assimilate(identity, members, observations, td.EKF(), noise, geometry=SPHERE).log_likelihood

    assert torch.autograd.gradcheck(
        fit, [torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in (0.3, 200)]
    )


def test_a_twin_is_the_same_from_python_and_the_command_line(run):
    keys = "model.noise_length=3 observation.noise_length=2 initial.length=4 correlation_shape=matern32"
    summary = run(
        f"model=linear observation=linear filter=guarded_map initial.near_truth=true steps=20 repeats=1 {keys}"
    )
    noise, errors, first = (td.Correlated(*own, shape="matern32") for own in ((0.04, 3), (1, 2), (0.01, 4)))
    model, options = td.LinearModel(), {"model_noise": noise, "near_truth": True, "initial_variance": first}
    twin = td.simulate(model, td.Pointwise(stride=2), errors, every=4, steps=20, **options)
    result = td.assimilate(model, twin.ensemble, twin.observations, td.GuardedMAP(), noise, truth=twin.truth)
    assert scores(summary, "rmse_analysis").item() == pytest.approx(result.rmse.mean().item())
    assert np.corrcoef(twin.ensemble[0, :, :2].T)[0, 1] > 0.7


def test_a_folder_knows_the_length(tmp_path):
    members, values, operator = problem(30)
    given = identity, members, td.Observations([1, 2], values, operator, td.Correlated(1, 100)), td.ETKF()
    td.assimilate(*given, td.Correlated(0.1, 300), geometry=SPHERE, logdir=tmp_path / "run")
    with pytest.raises(td.InputError, match=r"model\.noise"):
        td.assimilate(*given, td.Correlated(0.1, 200), geometry=SPHERE, logdir=tmp_path / "run")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Correlated(-1, 2), "variance must be"),
        (lambda: td.Correlated(np.eye(2), 2), "variance must be"),
        (lambda: td.Correlated(1, 0), "length must be"),
        (lambda: td.Correlated(1, np.nan), "length must be finite"),
        (lambda: td.Correlated(1, 2, shape="round"), "shape must be one of"),
        (lambda: td.Correlated([1, 2], 2).draw(PLANE, 5), "one variance or 120"),
        (lambda: td.Correlated(1, 2).draw(PLANE, 5, mean=[1, 2]), "mean must be"),
        (
            lambda: td.Observations([1], [[0.0]], identity, td.Correlated([1, 2], 2)),
            "noise must have one variance or 1",
        ),
        (
            lambda: analyse(
                td.ETKF(), problem(120)[0], [0, 0], lambda x: x[..., [3, 3]], td.Correlated(1, 2), geometry=PLANE
            ),
            "two sensors are in one place",
        ),
        (lambda: td.run("observation.noise_length=-1"), "observation.noise_length must be positive"),
        (lambda: td.run("model.noise_length=3"), "model.noise_length needs model.noise"),
        (lambda: td.run("correlation_shape=gaussian"), "correlation_shape needs"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(td.InputError, match=words):
        call()


def test_without_a_geometry_it_says_where_it_puts_the_variables():
    with pytest.warns(UserWarning, match="no geometry was given"):
        analyse(td.ETKF(), problem(9)[0], np.zeros(9), identity, model_noise=td.Correlated(1, 2))
