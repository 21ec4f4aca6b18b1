"""Angles, sensors that move, the sphere, and errors that are not Gaussian."""

import numpy as np
import pytest
import reference
import scipy.interpolate
import torch
from helpers import FILTERS, every_second, identity, lorenz96, random_covariance, scores
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions

import torchdarn as td
from torchdarn.observations.likelihood import Deviance, Peaks
from torchdarn.observations.operators import BoundPointwise

RNG = np.random.default_rng(0)
MEMBERS, VALUES = 2 + RNG.normal(size=(10, 8)), 2 + RNG.normal(size=(3, 4))


@pytest.mark.parametrize("name", FILTERS)
def test_an_angle_that_wraps_equals_one_that_does_not(name):
    linear, period = name in ("linear_rn", "inversion_rn"), torch.tensor([20, 20, 20, torch.inf]).double()
    wrapping = (
        every_second if linear else lambda x: torch.where(period.isinf(), x[..., ::2] - 2, (x[..., ::2] - 2) % 20)
    )
    values = VALUES if linear else VALUES - 2
    straight = td.Observations(
        [1, 2, 4], values, every_second if linear else lambda x: x[..., ::2] - 2, 1.0, gross_error=9
    )
    wrapped = td.Observations(
        [1, 2, 4], np.add(values, [20, -40, 0, 0]), wrapping, 1.0, gross_error=9, period=[20, 20, 20, None]
    )
    found, wanted = (td.assimilate(lorenz96, MEMBERS, own, FILTERS[name]()) for own in (wrapped, straight))
    for field in ("ensemble", "predicted_spread", "log_likelihood"):
        torch.testing.assert_close(getattr(found, field), getattr(wanted, field), rtol=1e-6, atol=1e-6)


def test_a_heading_is_followed_through_north():
    options = {"initial_mean": [330], "initial_variance": 9, "spin_up": 0, "model_noise": 0.25, "period": 360}
    twin = td.simulate(lambda x: x + 1, lambda x: x % 360, 9.0, steps=60, repeats=8, **options)
    assert twin.observations.values.min() < 5 < 355 < twin.observations.values.max() < 360
    assert (
        td.assimilate(lambda x: x + 1, twin.ensemble, twin.observations, td.ETKF(), 0.25, truth=twin.truth).rmse.max()
        < 6
    )


def test_an_innovation_of_half_a_turn_does_not_split_the_members():
    members = 10 + RNG.normal(size=(20, 1))
    found, wanted = (
        td.Analyser(td.ETKF(), identity, 1.0, period=period).analyse(members, [189.0]) for period in (360, None)
    )
    np.testing.assert_allclose(found, wanted)


LOCAL = {
    "letkf": td.LETKF(localization=1.0),
    "eakf": td.EAKF(localization=1.0),
    "denkf": td.DEnKF(localization=1.0),
    "ienks": td.IEnKS(localization=1.0, max_iterations=2),
    "guarded_map": td.GuardedMAP(localization=1.0),
    "adaptive": td.LETKF(localization=1.0, inflation="adaptive"),
    "wrapped": td.InversionRN(inner=td.LETKF(localization=1.0), beta=100),
}


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize("told", [False, True])
def test_a_sensor_that_walks_round_the_ring_is_followed(name, told):
    rng, size = np.random.default_rng(0), 130 if name == "guarded_map" else 30  # the first has tiles
    truth, places = rng.normal(size=size), (np.arange(1, 31)[:, None] + np.arange(0, size, 30)) % size
    values, members = truth[places] + 0.1 * rng.normal(size=places.shape), rng.normal(size=(20, size))
    operator = td.Interpolation(td.Geometry.ring(size)) if told else lambda x, step: x[..., places[max(step, 1) - 1]]
    observations = td.Observations(range(1, 31), values, operator, 0.01, locations=places if told else None)
    assert td.assimilate(identity, members, observations, LOCAL[name], truth=np.tile(truth, (30, 1))).rmse[0, -1] < 0.16


def test_an_analyser_takes_the_locations_and_the_noise_of_each_time():
    rng, ring = np.random.default_rng(0), td.Geometry.ring(8)
    places, noises = rng.uniform(0, 8, (3, 4)), np.array([random_covariance(rng, 4) for _ in range(3)])
    observations = td.Observations([1, 2, 3], VALUES, td.Interpolation(ring), noises, locations=places)
    analyser, members = td.Analyser(td.LETKF(localization=1.5), td.Interpolation(ring)), MEMBERS
    for values, own, noise in zip(VALUES, places, noises, strict=True):
        members = analyser.analyse(members, values, locations=own, noise=noise)
    np.testing.assert_allclose(
        members, td.assimilate(identity, MEMBERS, observations, td.LETKF(localization=1.5)).ensemble[0]
    )


def test_a_full_noise_matrix_for_each_time(run, tmp_path):
    noises, values = np.array([random_covariance(RNG, 4) * scale for scale in (1, 9, 0.1)]), VALUES.copy()
    mean, covariance, values[1, 2] = MEMBERS.mean(0), np.cov(MEMBERS.T), np.nan
    for own, noise in zip(values, noises, strict=True):
        seen = ~np.isnan(own)
        mean, covariance, _ = reference.kalman_update(
            mean, covariance, np.eye(8)[::2][seen], noise[seen][:, seen], own[seen]
        )
    result = td.assimilate(identity, MEMBERS, td.Observations([1, 2, 3], values, every_second, noises), td.ETKF())
    np.testing.assert_allclose(result.mean[0, -1], mean)


def test_interpolation_equals_scipys_on_a_shuffled_grid():
    axes, field = ([0, 1, 3, 7.5], [0, 90, 180, 270]), RNG.normal(size=(4, 4))
    order, points = RNG.permutation(16), np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    places = np.column_stack([RNG.uniform(0, 7.5, 30), RNG.uniform(-360, 360, 30)])
    operator = td.Interpolation(td.Geometry.sphere(*points[order].T))
    closed = scipy.interpolate.RegularGridInterpolator(
        (axes[0], [*axes[1], 360]), np.column_stack([field, field[:, 0]])
    )
    np.testing.assert_allclose(operator(torch.tensor(field.ravel()[order]), places), closed(places % [100, 360]))
    with pytest.raises(td.InputError, match=r"sensor 1 at 8 in dimension 0, outside the grid's 0 to 7\.5"):
        operator(torch.zeros(16), [[1, 1], [8, 1]])
    with pytest.raises(td.InputError, match="do not fill a grid"):
        td.Interpolation(td.Geometry(places))


def test_distances_on_the_sphere():
    latitudes, longitudes = np.degrees(np.arcsin(RNG.uniform(-1, 1, 200))), RNG.uniform(-180, 360, 200)
    globe, (north, east) = td.Geometry.sphere(latitudes, longitudes), np.radians([latitudes, longitudes])
    cosines = np.outer(np.sin(north), np.sin(north)) + np.outer(np.cos(north), np.cos(north)) * np.cos(
        east - east[:, None]
    )
    wanted = 6371 * np.arccos(cosines.clip(-1, 1))
    np.testing.assert_allclose(globe.distances(globe.points, globe.points), wanted, atol=1e-3)
    assert (np.isfinite(globe.neighbours(globe.points, globe.points, 9000)[1]).sum(1) == (wanted < 9000).sum(1)).all()
    assert globe.reach(60) == pytest.approx(np.median(np.sort(wanted)[:, 60]))


@pytest.mark.parametrize("filter", [td.LETKF(localization=300), td.GuardedMAP(localization=300), td.GuardedMAP()])
def test_localization_reaches_over_the_pole_and_the_date_line(filter):
    globe = td.Geometry.sphere([89.5, 89.5, 0, 0, 0], [0, 180, 179.5, -179.5, 90])
    members = RNG.normal(size=(4, 1)) + np.zeros(5)
    observations = td.Observations([0], [[1.0, 1.0]], lambda x: x[..., [0, 2]], 1.0)
    result = td.assimilate(identity, members, observations, filter, geometry=globe)
    moved = (result.mean - result.forecast_mean)[0, 0].abs()
    assert moved[1] > 0.7 * moved[0] and moved[3] > 0.7 * moved[2]
    assert filter.localization == "adaptive" or moved[4] < 1e-9


def test_moving_sensors_on_the_command_line(run, tmp_path):
    np.save(tmp_path / "places.npy", (np.arange(0, 40, 2) + 0.7 * np.arange(100)[:, None]) % 40)
    command = (
        "observation=interpolated observation.locations=places.npy observation.every=1 steps=100 burn_in=50 repeats=2"
    )
    assert (scores(run(f"{command} filter=letkf filter.inflation=1.05 initial.near_truth=true")) < 0.5).all()


def students_t(predicted):
    return distributions.StudentT(3.0, predicted, 0.5)


ONE_CONSTANT = {"initial_mean": [0.0], "initial_variance": 1.0, "spin_up": 0}
LIKELIHOODS = {
    "counts of a rate": (distributions.Poisson, lambda x: x.exp(), (1.0, 0.7), [0, 1, 3, 12]),
    "counts of the state": (distributions.Poisson, identity, (5.0, 1.2), [0, 2, 5, 11]),
    "counts by their log": (lambda h: distributions.Poisson(h.exp()), identity, (0.0, 1.0), [0, 1, 6]),
    "log-normal": (lambda h: distributions.LogNormal(h.log(), 0.4), identity, (5.0, 1.2), [1.5, 4, 12]),
    "log-normal of a log": (lambda h: distributions.LogNormal(h, 0.5), identity, (0.0, 1.0), [0.2, 1, 9]),
    "heavy tails": (students_t, identity, (0.0, 1.0), [0, 0.5, 2, 3, 4, 6, 30]),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_one_variable_has_the_exact_posterior_mean(name):
    likelihood, operator, (mean, spread), values = LIKELIHOODS[name]
    draws = RNG.normal(size=(200, 1))
    members = mean + spread * (draws - draws.mean()) / draws.std(ddof=1)
    observations = td.Observations([0], np.reshape(values, (-1, 1, 1)), operator, likelihood=likelihood)
    result = td.assimilate(identity, members, observations, td.GuardedMAP())
    grid = torch.linspace(mean - 9 * spread, mean + 9 * spread, 20001).double()
    grid = grid[grid > 0] if mean == 5 else grid
    logs = (
        likelihood(operator(grid)).log_prob(torch.tensor(values).double()[:, None]) - ((grid - mean) / spread) ** 2 / 2
    )
    wanted = logs.softmax(1) @ grid
    deviation = (logs.softmax(1) @ grid**2 - wanted**2).sqrt()
    assert ((result.mean.flatten() - wanted).abs() < 0.25 * deviation).all()
    assert ((result.spread.flatten() / deviation).log().abs() < 0.25).all()


@given(st.floats(-1e6, 1e6), st.floats(-9, 9), st.sampled_from([1e-4, 1.0, 1e3]))
def test_the_deviance_of_a_normal_error_is_the_whitened_one(value, error, scale):
    def likelihood(predicted):
        return distributions.Normal(3 + predicted, scale)

    peaks = Peaks(*(part[:, 0] for part in Peaks.of(likelihood, torch.tensor([[[value]]], dtype=torch.float64), [0])))
    operator = Deviance(BoundPointwise("linear", 1, 1, "cpu"), likelihood, peaks)
    found = operator(torch.tensor([[value - 3 + error * scale]], dtype=torch.float64), 0.0)
    assert found.item() == pytest.approx(error, abs=2e-3)


def test_heavy_tails_withstand_gross_outliers():
    model, rng = td.Lorenz96(), np.random.default_rng(0)
    twin = td.simulate(model, steps=400, repeats=2, near_truth=True)
    clean = twin.observations.values.numpy()
    dirty = clean + (rng.random(clean.shape) < 0.05) * rng.choice([-1, 1], clean.shape) * rng.uniform(
        10, 30, clean.shape
    )

    def error(values, **errors):
        observations = td.Observations(twin.observations.steps, values, td.Pointwise(), **errors)
        return td.assimilate(model, twin.ensemble, observations, td.GuardedMAP(), truth=twin.truth).rmse[:, 100:].mean()

    robust = error(dirty, likelihood=lambda predicted: distributions.StudentT(4.0, predicted, 1.0))
    assert robust < 1.2 * error(clean, noise=1.0)


def test_laplace_errors_tell_more_than_normal_ones_and_raise_no_alarm():
    def laplace(predicted):
        return distributions.Laplace(predicted, 0.5**0.5)

    twin = td.simulate(lambda x: x, identity, steps=80, repeats=64, likelihood=laplace, **ONE_CONSTANT)
    normal = td.Observations(twin.observations.steps, twin.observations.values, identity, 1.0)
    own, plain = (
        td.assimilate(identity, twin.ensemble, seen, td.GuardedMAP(), truth=twin.truth)
        for seen in (twin.observations, normal)
    )
    error = own.rmse[:, -1].square().mean().sqrt()
    assert error < 0.9 * plain.rmse[:, -1].square().mean().sqrt()
    assert own.spread[:, -1].mean().item() == pytest.approx(error.item(), rel=0.3)
    assert own.diagnostics["widening"].max() == own.diagnostics["guard_weight"].max() == 0
    assert own.diagnostics["innovation_ratio"].mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("jump", "sensors", "after"), [(8.0, 10, 10), (1.5, 1, 110)])
def test_the_guard_notices_a_jump_under_heavy_tails(jump, sensors, after):
    values = 0.5 * np.random.default_rng(0).standard_t(3, (after, sensors)) + jump
    observations = td.Observations(range(after), values, lambda x: x[..., [0] * sensors], likelihood=students_t)
    certain = 0.03 * (MEMBERS[:, :1] - 2)
    result = td.assimilate(identity, certain, observations, td.GuardedMAP(covariance=25.0))
    assert abs(result.mean[0, -1] - jump) < 0.3


def test_counts_in_a_twin_experiment_from_a_cold_start(run, tmp_path):
    (tmp_path / "counting.py").write_text(
        "import torch\ndef counts(h):\n    return torch.distributions.Poisson(10 * (h / 4).exp())\n"
    )
    command = "filter=guarded_map observation=linear observation.stride=1 observation.every=1 model.size=12 steps=150"
    summary = run(f"{command} burn_in=75 observation.likelihood=counting.counts repeats=2")
    assert (scores(summary) < 0.4).all() and (abs(scores(summary, "innovation_ratio") - 1) < 0.2).all()
    from counting import counts

    twin = td.simulate(td.Lorenz96(12), steps=150, likelihood=counts)
    rates, values = counts(twin.truth[:, 1:]).mean, twin.observations.values
    assert (values == values.round()).all() and ((values - rates) ** 2 / rates).mean().item() == pytest.approx(
        1, rel=0.1
    )
    result = td.assimilate(td.Lorenz96(12), twin.ensemble, twin.observations, td.GuardedMAP(), truth=twin.truth)
    assert (
        result.rmse[0, 75:].mean().item() == pytest.approx(scores(summary)[0])
        and result.diagnostics["guard_weight"].isfinite().all()
    )


def test_a_likelihood_on_tiles():
    twin = td.simulate(td.Lorenz96(260), steps=12, near_truth=True, initial_variance=1, likelihood=students_t)
    assert (
        td.assimilate(td.Lorenz96(260), twin.ensemble, twin.observations, td.GuardedMAP(), truth=twin.truth).rmse[0, -1]
        < 0.3
    )


@pytest.mark.parametrize(
    ("options", "filter", "message"),
    [
        ({"likelihood": distributions.Poisson}, td.ETKF(), "likelihood is not available in ETKF"),
        ({"likelihood": distributions.Poisson}, td.GuardedMAP(), "value -1 of sensor 1 at step 4 is impossible"),
        ({"likelihood": distributions.Poisson, "noise": 1.0}, td.GuardedMAP(), "leave noise out"),
        ({"likelihood": distributions.Normal}, td.GuardedMAP(), "likelihood failed on H"),
        ({"likelihood": lambda h: distributions.Normal(0.0, 1.0)}, td.GuardedMAP(), "one entry for each"),
        ({"noise": 1.0, "period": [360, 360, 360]}, td.ETKF(), "period must be"),
        ({"noise": np.ones((2, 2, 2))}, td.ETKF(), r"must have shape \[1, 2, 2\]"),
        ({"noise": 1.0, "locations": np.zeros((3, 2, 1))}, td.ETKF(), r"\[1, 2, 1\] if the sensors move"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, filter, message):
    with pytest.raises(td.InputError, match=message):
        td.assimilate(identity, MEMBERS[:, :2], td.Observations([4], [[1.0, -1.0]], identity, **options), filter)


def test_the_residual_of_a_count_has_its_true_slope_at_the_peak():
    counts = torch.arange(1.0, 400).double().reshape(1, -1, 1)
    slopes = Peaks.of(torch.distributions.Poisson, counts, range(400)).slope
    assert torch.allclose(slopes, counts.rsqrt(), rtol=0.02)
