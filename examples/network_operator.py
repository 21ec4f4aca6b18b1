"""Track Lorenz-63 through a neural network that maps the state to six readings."""

import torch

import torchdarn as td

torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.Softplus(), torch.nn.Linear(32, 6))


def step(state, dt=0.01):
    x, y, z = state.unbind(-1)
    return state + dt * torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], dim=-1)


path = [torch.tensor([1.0, 5.0, 20.0])]
for _ in range(600):
    path.append(step(path[-1]))
truth = torch.stack(path)[10::10]
readings = network(truth).detach() + 0.1 * torch.randn(60, 6)

observations = td.Observations(range(10, 601, 10), readings, operator=network, noise=0.01)
members = torch.tensor([0.0, 0.0, 25.0]) + 8 * torch.randn(20, 3, dtype=torch.float64)
result = td.assimilate(step, members, observations, td.GuardedMAP())
error = (result.mean[0, 20:] - truth[20:]).square().mean().sqrt().item()
print(f"RMSE {error:.2f}, where the state varies by {truth.std(0).mean():.1f}")
