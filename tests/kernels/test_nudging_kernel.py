"""The paper's iteration in the kernel for traced operators, against the torch code."""

import copy
import warnings

import numpy as np
import pytest
import torch
from helpers import analyse, cubic, identity, random_covariance, series
from hypothesis import given
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.kernels.ensemble import nudging
from torchdarn.solvers import loop

RNG = np.random.default_rng(0)
MEMBERS = 2 + RNG.normal(size=(3, 6, 8)) / 2
COVARIANCE = random_covariance(RNG, 8)


def coupled(x):
    return (x**3 / 5 + 0.5 * x.roll(1, -1) * x.roll(-2, -1).sin())[..., ::2]


def in_numpy(x, t, inputs):
    return np.stack(
        [np.exp(x[..., 0] / 4) + t, x[..., 2] * x[..., 3], np.abs(x[..., 5]), x[..., 0] + inputs[..., 0]], -1
    )


class WithJacobian:
    """Its Jacobian is only near the true one, and must be the one that is used."""

    def __call__(self, x):
        return np.asarray(x)[..., ::2] ** 3 / 5

    def jacobian(self, x):
        return 0.7 * x[..., ::2, None] ** 2 * np.eye(8)[::2]


@pytest.fixture
def served(monkeypatch):
    calls, iterate = [], nudging._iterate
    monkeypatch.setattr(nudging, "_iterate", lambda *own: calls.append(1) or iterate(*own))
    return calls


@pytest.mark.parametrize(
    ("operator", "jacobian"),
    [
        *[(coupled, name) for name in ("spsa", "jacrev", "differences")],
        *[(in_numpy, name) for name in ("spsa", "differences")],
        *[(td.Pointwise("arctan", 2), name) for name in ("spsa", "analytic", "jacrev", "differences")],
        (WithJacobian(), "analytic"),
        (td.PerMember(lambda x: [x[0] * x[1], x[2] if x[3] > 2 else x[4] ** 2, x[6], x[7] ** 3]), "spsa"),
    ],
)
@pytest.mark.parametrize("settings", [{}, {"covariance": COVARIANCE, "descent_only": True}, {"ensemble_weight": 0.5}])
def test_the_kernel_follows_the_torch_path(operator, jacobian, settings, served):
    values = np.array([[[1, 5, 2, 3]] * 2, [[1.5, np.nan, 1, 1.2]] * 2, [[1.2, 4, 2, 9]] * 2])
    observations = td.Observations([1, 2], values, operator, [0.5, 1, 2, 1])
    filter = td.IETKFRN(jacobian=jacobian, beta=[0.01, 0.6, 0.01], max_iterations=[70, 70, 9], **settings)
    inputs = {"inputs": RNG.random((3, 3, 1))} if operator is in_numpy else {}
    fast, slow = (
        td.assimilate(identity, MEMBERS, observations, filter, backend=own, **inputs) for own in ("auto", "torch")
    )
    assert len(served) == 2 and torch.equal(fast.diagnostics["iterations"], slow.diagnostics["iterations"])
    torch.testing.assert_close(fast.ensemble, slow.ensemble, rtol=1e-6, atol=1e-6)


def test_the_iterates_are_kept_for_tensorboard(run):
    command = "steps=4 repeats=2 filter.max_iterations=70 filter.covariance=full"
    fast, slow = run(command), run(f"{command} backend=torch")
    assert "nudging.iterate_traced" in fast["kernels"]
    for name in ("residual_norm_at_4", "rmse_at_4", "gamma_at_4"):
        np.testing.assert_allclose(series(fast)[name], series(slow)[name], rtol=1e-7)


FORMS = [
    "{}.sin()",
    "{}.tanh()",
    "({}**2 + 1).log()",
    "(({}**2 + 1) ** 1.5)",
    "{}.atan().exp()",
    "{}.abs().clamp(max=2.1)",
]
PAIRS = ["({} * {})", "({} - {})", "({} / ({}**2 + 1))", "torch.atan2({}, {} + 0.1)", "torch.hypot({}, {} + 0.1)"]


@given(
    st.recursive(
        st.sampled_from(["x", "x.roll(1, -1)", "x.sum(-1, keepdim=True).expand_as(x)"]),
        lambda inner: (
            st.builds(str.format, st.sampled_from(FORMS), inner)
            | st.builds(str.format, st.sampled_from(PAIRS), inner, inner)
        ),
        max_leaves=6,
    )
)
def test_generated_derivatives_are_those_of_jacrev(text):
    operator, filter = (
        eval(f"lambda x: ({text} + x)[..., ::2]"),
        td.IETKFRN(jacobian="jacrev", beta=1e-3, max_iterations=3),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "this run may be slow")
        fast = analyse(filter, MEMBERS, [1.0, 2, 3, 4], operator, compile=True)
    torch.testing.assert_close(fast.mean, analyse(filter, MEMBERS, [1.0, 2, 3, 4], operator, backend="torch").mean)


def test_an_operator_that_is_edited_between_analyses_is_traced_again(served):
    scales = np.ones(4)

    def means(operator):
        analyser, found = td.Analyser(td.IETKFRN(beta=0.01, max_iterations=30), operator, 1.0), []
        for step, scales[0] in enumerate([1.0, 1.5], 1):
            found.append(analyser.analyse(MEMBERS[0], [1.0, 2, 3, 4], step=step))
        return found

    fast = means(lambda x: scales * cubic(np.asarray(x)))
    assert len(served) == 2
    calls = []
    np.testing.assert_allclose(fast, means(lambda x: calls.append(1) or scales * cubic(np.asarray(x))), rtol=1e-7)
    assert len(served) == 2


@pytest.mark.parametrize(
    ("operator", "noise", "jacobian", "reason"),
    [
        (lambda x: np.sort(x)[..., ::2], 1.0, "spsa", "the operator cannot be compiled, as it uses np.sort"),
        (cubic, np.eye(4) + 1, "spsa", "R is not diagonal"),
        (lambda x: (x * x.detach())[..., ::2], 1.0, "jacrev", "the operator .* hides a part of its derivative"),
    ],
)
def test_a_run_that_may_be_slow_says_why_before_it_iterates(operator, noise, jacobian, reason, monkeypatch):
    monkeypatch.setattr(loop, "iterate", lambda *_: pytest.fail("it iterated first"))
    observations = td.Observations(range(1, 41), np.ones((40, 4)), operator, noise)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=f"up to 600,000 iterations .* because {reason}"):
        warnings.filterwarnings("error", "this run may be slow")
        td.assimilate(identity, MEMBERS, observations, td.IETKFRN(jacobian=jacobian))


def test_a_copy_of_an_analyser_goes_on_alike():
    analyser = td.Analyser(td.IETKFRN(beta=0.01, max_iterations=9), cubic, 1.0)
    members = analyser.analyse(MEMBERS[0], [1.0, 2, 3, 4], step=1)
    found = [own.analyse(members, [2.0, 2, 3, 4], step=2) for own in (copy.deepcopy(analyser), analyser)]
    assert np.array_equal(*found)
