"""A reading means the same in any units, form of error and batch."""

import numpy as np
import pytest
import torch
from helpers import analyse, identity, linear_operator, lorenz96, lorenz96_twin, settled_error
from scipy import stats
from torch import distributions

import torchdarn as td
from benchmarks import fields


class AtMostZero(distributions.Normal):
    """A reading of 0 says only that."""

    def log_prob(self, y):
        return torch.where(y <= 0, torch.special.log_ndtr(-self.loc / self.scale), super().log_prob(y))


def one_reading(filter, members, value, likelihood):
    return td.assimilate(identity, members, td.Observations([0], [[value]], identity, likelihood=likelihood), filter)


@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.RHF()])
@pytest.mark.parametrize("centre", [-2, 0.5])
@pytest.mark.parametrize("likelihood", [lambda h: AtMostZero(h, 0.3), lambda h: distributions.Poisson(h.exp())])
def test_a_likelihood_with_no_peak(filter, centre, likelihood):
    members, grid = stats.norm(centre).ppf(np.linspace(0.001, 0.999, 500))[:, None], np.linspace(-9, 5, 2001)
    weights = stats.norm(centre).pdf(grid) * likelihood(torch.tensor(grid)).log_prob(torch.zeros(1)).exp().numpy()
    mean = np.average(grid, weights=weights)
    result = one_reading(filter, members, 0.0, likelihood)
    assert result.mean.item() == pytest.approx(mean, abs=0.08)
    assert result.spread.item() == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.15)
    assert result.log_likelihood.item() == pytest.approx(np.log(weights.sum() * 14 / 2000), abs=0.05)


@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.RHF(), td.ParticleFilter()])
@pytest.mark.parametrize(
    ("likelihood", "value"),
    [
        (lambda h: distributions.Exponential(1 / h), -999.0),
        (distributions.HalfNormal, -1.0),
        (lambda h: distributions.Bernoulli(logits=h), 9.0),
    ],
)
def test_a_reading_outside_the_support_is_refused(filter, likelihood, value):
    with pytest.raises(td.InputError, match=f"{value:g} of sensor 0 at step 0 is impossible"):
        one_reading(filter, np.linspace(1, 2, 9)[:, None], value, likelihood)


def test_the_log_likelihood_of_sensors_that_see_the_same_is_their_joint_one():
    rng = np.random.default_rng(0)
    members, values = rng.normal(size=(30, 1)), 0.5 + 0.1 * rng.normal(size=(1, 10))
    values[0, 3] = np.nan
    observations = td.Observations(
        [0], values, lambda x: x * torch.ones(10), likelihood=lambda h: distributions.Normal(h, 0.1)
    )
    exact = stats.multivariate_normal(np.full(9, members.mean()), members.var(ddof=1) + 0.01 * np.eye(9))
    found = td.assimilate(identity, members, observations, td.GuardedMAP()).log_likelihood.item()
    assert found == pytest.approx(exact.logpdf(np.delete(values, 3)), abs=1e-3)


@pytest.mark.parametrize(("dtype", "smallest"), [("float32", 1e-4), ("float64", 1e-10)])
@pytest.mark.parametrize("filter", [td.ETKF(), td.LETKF(localization=3), td.GuardedMAP()])
def test_a_full_noise_matrix_in_mixed_units(filter, dtype, smallest):
    rng = np.random.default_rng(0)
    members, values, found = rng.normal(size=(30, 20)).astype(dtype), rng.normal(size=20), []
    values[4] = np.nan
    for units in (np.ones(20), rng.permutation(np.geomspace(1, smallest, 20))):
        scale, noise = torch.tensor(units.astype(dtype)), 0.125 * (1 + np.eye(20)) * np.outer(units, units)
        result = analyse(filter, members, values * units, lambda x, scale=scale: x * scale, noise)
        found.append((result.mean, result.log_likelihood + np.log(np.delete(units, 4)).sum()))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_model_noise_in_mixed_units_has_its_covariance():
    units, correlations = np.geomspace(1e6, 1e-6, 4), 0.5 * (1 + np.eye(4))
    observations = td.Observations([1], [[np.nan]], lambda x: x[..., :1], 1.0)
    members = td.assimilate(
        identity, np.zeros((4000, 4)), observations, td.ETKF(), correlations * np.outer(units, units)
    )
    np.testing.assert_allclose(np.cov((members.ensemble[0].numpy() / units).T), correlations, atol=0.08)


@pytest.mark.parametrize("filter", [td.GuardedMAP(), td.LETKF(inflation="adaptive", localization="adaptive")])
@pytest.mark.parametrize("variance", [1e4, 1e6])
@pytest.mark.filterwarnings("ignore:In .* the innovations")
def test_a_sensor_switched_off_by_a_large_variance_changes_nothing(filter, variance):
    (truth, members, twin), off = lorenz96_twin(cycles=300, repeats=2), np.arange(40) % 4 == 0
    records = (twin.values, np.where(off, variance, 1)), (np.where(off, np.nan, twin.values), 1.0)
    large, missing = (
        settled_error(
            td.assimilate(lorenz96, members, td.Observations(twin.steps, values, identity, noise), filter), truth
        )
        for values, noise in records
    )
    assert large < 1.1 * missing


@pytest.mark.parametrize("size", [12, 600])
@pytest.mark.parametrize("operator", [lambda x: (x[..., ::2] + x[..., 1::2]) / 2, lambda x: x[..., ::2] * x[..., 1::2]])
def test_no_experiment_places_the_sensors_of_another(operator, size):
    rng = np.random.default_rng(0)
    (members, other), values = rng.normal(size=(2, 10, size)), rng.normal(size=size // 2)
    alone, second = (
        analyse(td.LETKF(localization=2), np.stack(all), values, operator, 0.1) for all in ([members], [other, members])
    )
    torch.testing.assert_close(alone.mean[-1], second.mean[-1])


@pytest.mark.parametrize(("weights", "place"), [([1, 1, 1, 1, 1], 12), ([1, 1, 1, 1, 3], 14)])
def test_a_sensor_is_at_its_largest_weight_or_its_centre(weights, place):
    members, row = np.random.default_rng(0).normal(size=(10, 40)), torch.tensor(weights).double()
    operator = lambda x: (x[..., 10:15] * row).sum(-1, keepdim=True)  # noqa: E731
    found, wanted = (
        td.assimilate(
            identity, members, td.Observations([0], [[1.0]], operator, 1.0, locations=own), td.LETKF(localization=2)
        )
        for own in (None, [place])
    )
    assert torch.equal(found.mean, wanted.mean)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "filter", [td.IEnKS(), td.IEnKS(lag=2), td.IEnKS(localization=1), td.LMEnRML(), td.GuardedMAP()]
)
@pytest.mark.parametrize("culprit", ["model", "operator"])
def test_a_member_that_fails_within_an_iteration_ends_no_experiment(filter, culprit):
    model, operator = (np.sqrt, lambda x: x[..., :1]) if culprit == "model" else (identity, lambda x: x[..., :1].sqrt())
    observations = td.Observations([1, 2], [[0.5], [0.7]], operator, 0.05)
    members = np.random.default_rng(0).normal(1, 0.5, (20, 30, 2))
    ours, etkf = (
        td.assimilate(model, members, observations, own, failed_members="replace") for own in (filter, td.ETKF())
    )
    assert ours.status == ["ok"] * 20 and abs((ours.mean - etkf.mean)[:, -1, 0].mean()) < 0.15


def test_the_rounding_of_a_product_puts_no_sensor_everywhere():
    field = fields.make_field((500,), 2, spacing=8, reach=12)
    members, operator = np.random.default_rng(0).normal(size=(10, 500)), linear_operator(field.operator)
    found, wanted = (
        td.assimilate(
            identity,
            members,
            td.Observations([0], np.ones((1, 63)), operator, 1.0, locations=own),
            td.LETKF(localization=9),
        )
        for own in (None, range(0, 500, 8))
    )
    assert torch.equal(found.mean, wanted.mean)
