"""The Nile's yearly flow at Aswan, 1871 to 1970, as a local level: a large ensemble against the exact Kalman filter."""

import numpy as np
import statsmodels.api as sm

import torchdarn as td

OBSERVATION_VARIANCE, LEVEL_VARIANCE = 15099.0, 1469.1
PRIOR_MEAN, PRIOR_VARIANCE, MEMBERS = 1000.0, 1e5, 10_000


def compare(flow):
    """The largest errors of the ensemble's mean and spread, in standard errors of a sample of its size."""
    members = np.random.default_rng(0).normal(PRIOR_MEAN, PRIOR_VARIANCE**0.5, (MEMBERS, 1))
    observations = td.Observations(range(len(flow)), flow, operator=lambda x: x, noise=OBSERVATION_VARIANCE)
    result = td.assimilate(lambda x: x, members, observations, td.ETKF(), model_noise=LEVEL_VARIANCE)

    model = sm.tsa.UnobservedComponents(flow, "local level")
    model.initialize_known([PRIOR_MEAN], [[PRIOR_VARIANCE]])
    exact = model.filter([OBSERVATION_VARIANCE, LEVEL_VARIANCE])
    mean, spread = exact.filtered_state[0], np.sqrt(exact.filtered_state_cov[0, 0])
    mean_error = np.abs(result.mean[0, :, 0].numpy() - mean) / spread * MEMBERS**0.5
    spread_error = np.abs(result.spread[0, :, 0].numpy() - spread) / spread * (2 * MEMBERS) ** 0.5
    return mean_error.max(), spread_error.max()


flow = sm.datasets.nile.load().data["volume"].to_numpy(dtype=float)
gappy = flow.copy()
gappy[20:40] = gappy[60:80] = np.nan
errors = {"whole": compare(flow), "with gaps": compare(gappy)}
for name, (mean_error, spread_error) in errors.items():
    print(f"{name}: the mean is within {mean_error:.1f} standard errors, the spread within {spread_error:.1f}")
