"""Recover Lorenz-96's forcing by gradient ascent on the innovation log-likelihood, through the ETKF."""

import torch

import torchdarn as td

torch.manual_seed(0)


def tendency(x, forcing):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing


def step(x, forcing, dt=0.025):
    return x + dt * tendency(x + dt / 2 * tendency(x, forcing), forcing)


path = [torch.randn(12, dtype=torch.float64)]
for _ in range(440):
    path.append(step(path[-1], 8.0))
truth = torch.stack(path[200:])
observations = td.Observations(range(4, 241, 4), truth[4::4] + 0.3 * torch.randn(60, 12), lambda x: x, noise=0.09)
members = truth[0] + 0.3 * torch.randn(20, 12)

forcing = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([forcing], max_iter=8, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    # Model noise keeps the filter on track while F is still wrong, and so keeps the likelihood smooth.
    result = td.assimilate(lambda x: step(x, forcing), members, observations, td.ETKF(), 0.005, differentiable=True)
    value = -result.log_likelihood.mean() / 720
    value.backward()
    print(f"F = {forcing.item():.3f}, log-likelihood for each observation {-value.item():.3f}")
    return value


optimiser.step(loss)
