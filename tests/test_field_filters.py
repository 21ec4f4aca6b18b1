"""EnKF-N, the rank histogram filter and the score filter, and the operators of their benchmarks."""

import numpy as np
import pytest
import torch
from helpers import scores

import torchdarn as td
from torchdarn.observations.operators import BoundPointwise

FORMULAS = {"arctan": np.arctan, "steep": lambda x: x / 2 * (1 + (abs(x) / 10) ** (11 - 1))}


@pytest.mark.parametrize("kind", FORMULAS)
def test_an_operator_and_its_derivative(kind):
    states = torch.linspace(-14, 14, 9, dtype=torch.float64)
    np.testing.assert_allclose(td.Pointwise(kind, stride=2)(states), FORMULAS[kind](states.numpy()[::2]))
    bound = BoundPointwise(kind, 9, 2, states.device)
    torch.testing.assert_close(bound.jacobian(states[None], 0)[0], torch.func.jacrev(td.Pointwise(kind, 2))(states))


@pytest.mark.parametrize("kind", FORMULAS)
def test_no_kernel_takes_an_operator_for_another(kind, run):
    command = f"observation={kind} filter=ietkf_rn filter.beta=0.1 filter.max_iterations=5 steps=8 repeats=1"
    np.testing.assert_allclose(scores(run(command)), scores(run(f"{command} backend=torch")), rtol=1e-6)
