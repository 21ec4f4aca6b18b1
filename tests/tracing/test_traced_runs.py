"""Whole runs with a compiled model, against the same runs with the plain function."""

import math
import warnings

import numpy as np
import pytest
import torch
import xarray
from helpers import identity

import torchdarn as td
from torchdarn.models import traced
from torchdarn.tracing import formulas

RNG = np.random.default_rng(0)
MEMBERS = 1 + RNG.random((2, 6, 3))
STEPS = [3, 4, 9, 20, 21, 50, 90]
VALUES = 1 + RNG.random((len(STEPS), 3))
INPUTS = RNG.random((2, 91, 6, 2))


def tendency(x):
    return (np.roll(x, 1, -1) - np.roll(x, -1, -1)) * x - x + 1.5


def forced(x, t, step, inputs, parameters):
    return np.roll(x, 1, -1) * parameters - x * x + inputs[..., :1] * inputs[..., 1:] + t / 10 - step / 200


MODEL, FORCED = td.ODE(tendency, 0.05), td.ODE(forced, 0.05, 2)
TWO = td.Observations(STEPS, VALUES[:, :2], identity, 1.0)
IRREGULAR = td.Observations(
    np.array([0.1, 0.13, 0.13, 0.7, 2, 2.01, 3]), VALUES, identity, 1.0, irregular=True, start=0.0
)
CASES = {
    "plain": {},
    "every step kept": {"keep": "steps"},
    "noise": {"model_noise": 0.01},
    "full noise": {"model_noise": 0.01 * (np.eye(3) + 1)},
    "bounds and noise": {"model_noise": 0.05, "filter": td.ETKF(bounds=(1.3, 1.7))},
    "bounds": {"filter": td.EnKF(bounds=(1.3, 1.7))},
    "transformed": {"filter": td.ETKF(bounds=(0, 9), transform=True), "model_noise": 0.01},
    "shared inputs": {"model": FORCED, "observations": TWO, "parameters": 1, "inputs": INPUTS[0, :, 0]},
    "own inputs": {"model": FORCED, "observations": TWO, "parameters": 1, "inputs": INPUTS, "filter": td.GuardedMAP()},
    "a centre and noise": {"filter": td.GuardedMAP(exact_noise=False), "model_noise": 0.001},
    "exact noise": {"filter": td.GuardedMAP(), "model_noise": 0.001, "smooth": 2},
    "a window": {"filter": td.IEnKS(), "model_noise": 0.001},
    "one state": {"filter": td.Var3D(), "model": td.Lorenz63()},
    "irregular": {"model": td.ODE(lambda x, t: tendency(x) + t, 0.05), "observations": IRREGULAR, "model_noise": 0.1},
    "irregular map": {"model": lambda x, t, dt: x + dt * (t - x), "observations": IRREGULAR},
    "built in": {"model": td.Lorenz63(rho=[20, 28])},
    "built in, irregular": {"model": td.Lorenz63(), "observations": IRREGULAR},
    "built in, estimated": {
        "model": td.Lorenz63(sigma=[9, 10]),
        "ensemble": np.concatenate([MEMBERS, 27 + MEMBERS[..., :1]], -1),
        "parameters": ["rho"],
    },
}


def assimilate(**changes):
    usual = {"model": MODEL, "ensemble": MEMBERS, "observations": td.Observations(STEPS, VALUES, identity, 1.0)}
    return td.assimilate(**usual | {"filter": td.ETKF()} | changes)


@pytest.fixture
def leaps(monkeypatch):
    """The numbers of steps that the kernel takes at once."""
    found, run = [], traced.Traced._run
    monkeypatch.setattr(traced.Traced, "_run", lambda *own: found.append(len(own[-1])) or run(*own))
    return found


def never_compile(monkeypatch):
    monkeypatch.setattr(traced, "_FIRST_CALLS", 10**9)


@pytest.mark.filterwarnings("error:compile=true")
@pytest.mark.parametrize("name", CASES)
def test_a_compiled_run_has_the_bits_of_the_plain_one(name, leaps, monkeypatch):
    fast = assimilate(**CASES[name], compile=True)
    assert len(leaps) > 5
    leaps.clear()
    never_compile(monkeypatch)
    slow = assimilate(**CASES[name])
    assert not leaps and fast.mean.isfinite().all()
    torch.testing.assert_close([fast.mean, fast.ensemble], [slow.mean, slow.ensemble], rtol=0, atol=0)


def test_by_default_a_run_turns_to_the_kernel_at_one_step_however_it_is_cut(leaps):
    model = td.ODE(lambda x: np.sin(tendency(x)) + np.exp(-np.asarray(x)) ** 3, 0.05)
    first = assimilate(model=model, observations=td.Observations(STEPS[:3], VALUES[:3], identity, 1.0))
    assert not leaps
    whole = assimilate(model=model)
    assert max(leaps) == 40
    for piece in (slice(3, 6), slice(6, 7)):
        first = assimilate(
            model=model, ensemble=first, observations=td.Observations(STEPS[piece], VALUES[piece], identity, 1.0)
        )
    assert torch.equal(first.ensemble, whole.ensemble)
    assert torch.equal(assimilate(model=model, ensemble=MEMBERS[0]).ensemble[0], whole.ensemble[0])


def test_an_edited_closure_is_never_served_from_a_cache(leaps, monkeypatch):
    rates, flips = np.ones(3), [False]

    def edited(x):
        return -tendency(x) * rates / 50 if flips[0] else tendency(x) * rates

    def results(**options):
        rates[:], flips[0] = 1, False
        found = [assimilate(model=td.ODE(edited, 0.05), **options)]
        rates[1] = 1 + 1e-13
        found.append(assimilate(model=td.ODE(edited, 0.05), **options))
        flips[0] = True
        return [
            own.ensemble for own in (*found, found[0].forecast(3), assimilate(model=td.ODE(edited, 0.05), **options))
        ]

    fast = results(compile=True)
    never_compile(monkeypatch)
    assert leaps and not torch.equal(fast[0], fast[1])
    torch.testing.assert_close(fast, results(), rtol=0, atol=0)


def test_a_model_that_is_changed_during_a_run_takes_no_step_with_its_old_constants(leaps, monkeypatch):
    rates = np.ones(3)

    def operator(x, step):
        rates[:] = 1 + (step >= 70)
        return x

    def ensemble():
        observations = td.Observations(range(50, 101), np.ones((51, 3)), operator, 1.0)
        return assimilate(model=td.ODE(lambda x: tendency(x) * rates, 0.001), observations=observations).ensemble

    fast = ensemble()
    never_compile(monkeypatch)
    assert leaps and torch.equal(fast, ensemble())


@pytest.mark.parametrize(
    ("first", "touched"), [(0, "No step has used the kernel"), (200, "ran steps 0 to 260, and last agreed at step 130")]
)
def test_a_mismatch_is_told_with_the_steps_that_it_touched(first, touched, monkeypatch):
    monkeypatch.setitem(formulas.FORMULAS, "sign", lambda value: value * 0)
    observations = td.Observations(range(10, 401, 10), np.ones((40, 3)), identity, 1.0)
    with pytest.warns(UserWarning, match=f"model now runs as it is.*{touched}"):
        assimilate(
            model=lambda x, t: 0.9 * np.sign(x) * (t >= first) + 0.1 * x, observations=observations, compile=True
        )


def test_a_mismatch_of_an_operator_is_told_too(monkeypatch):
    monkeypatch.setitem(formulas.FORMULAS, "square", lambda value: value * 0)
    observations = td.Observations(range(1, 141), np.ones((140, 3)), lambda x, t: x + x.square() * (t > 50), 1.0)
    with pytest.warns(UserWarning, match="operator now runs as it is.*ran steps 1 to 51, and last agreed at step 50,"):
        assimilate(model=lambda x: x, observations=observations, filter=td.GuardedMAP())


@pytest.mark.parametrize("filter", [td.ETKF(), td.GuardedMAP()], ids=type)
def test_an_operator_gets_each_time_in_a_long_run(filter):
    observations = td.Observations(range(1, 301), np.ones((300, 3)), lambda x, t: x + t / 100, 1.0)
    fast, slow = (assimilate(observations=observations, filter=filter, backend=name) for name in ("auto", "torch"))
    torch.testing.assert_close(fast.predicted_mean, slow.predicted_mean)


def test_an_error_of_pythons_is_not_hidden_by_a_later_choice():
    model = td.PerMember(lambda x, t: [x[0], x[1], min(1.0, 1 / (t - 70))])
    with warnings.catch_warnings(action="ignore"):
        result = assimilate(model=model, compile=True)
    assert result.diverged_at == [71, 71] and "ZeroDivisionError" in result.failures[0]


def test_the_reason_is_given_for_an_operator_too():
    observations = td.Observations(STEPS, VALUES, lambda x: np.sort(x), 1.0)
    with pytest.warns(UserWarning, match="one kernel of the analysis, because .* it uses np.sort"):
        assimilate(observations=observations, filter=td.GuardedMAP(), compile=True)


def test_compile_leaves_a_model_that_is_not_plain_as_it_is(monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    with pytest.warns(UserWarning, match="cannot make a kernel"):
        asked = assimilate(model=lambda x: 0.9 * torch.fft.irfft(torch.fft.rfft(x), 3), compile=True)
    assert asked.status == ["ok", "ok"] and "compile" not in asked.backend


def test_a_run_goes_on_where_torch_cannot_compile(monkeypatch):
    def without_a_compiler(*_, **__):
        raise torch._dynamo.exc.TorchDynamoException("no C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: without_a_compiler)
    monkeypatch.setattr("torchdarn.numerics.backend._compiled", torch.compile)
    monkeypatch.setattr("torchdarn.solvers.loop._compiler", torch.compile)
    options = {"model": lambda x: 0.9 * x, "filter": td.IETKFRN(max_iterations=5, beta=0.01), "backend": "torch"}
    with pytest.warns(UserWarning, match=r"torch\.compile has failed.*no C\+\+ compiler"):
        asked = assimilate(**options, compile=True)
    assert asked.backend == "torch"
    torch.testing.assert_close(asked.mean, assimilate(**options).mean)


def test_torch_is_not_asked_for_a_graph_of_each_step(monkeypatch):
    monkeypatch.setattr("torchdarn.numerics.backend._compiled", lambda function: function)
    monkeypatch.setattr(torch, "compile", None)
    assert assimilate(model=lambda x, t: 0.9 * x + int(t) / 90, backend="torch", compile=True).status == ["ok", "ok"]


@pytest.mark.parametrize("failed_members", ["stop", "replace"])
def test_a_member_fails_at_the_same_step_and_for_the_same_reason(failed_members, leaps, monkeypatch):
    model = td.PerMember(lambda x: [x[0] - 0.03, x[1] + 0.01 * math.sqrt(x[0]), x[2]])
    options = {
        "model": model,
        "filter": td.NoFilter(),
        "failed_members": failed_members,
        "ensemble": MEMBERS + np.array([0, 9])[:, None, None],
    }
    with warnings.catch_warnings(action="ignore"):
        fast = assimilate(**options)
        never_compile(monkeypatch)
        slow = assimilate(**options)
    assert leaps and "math domain error" in fast.failures[0] and fast.failures == slow.failures
    torch.testing.assert_close(
        [fast.mean, fast.diverged_at], [slow.mean, slow.diverged_at], rtol=0, atol=0, equal_nan=True
    )


def test_the_reason_is_given_on_request():
    def model(x):
        return np.fft.irfft(np.fft.rfft(x), 3)

    with pytest.warns(UserWarning, match="compile=true cannot make a kernel of model: it uses np.fft.irfft"):
        asked = assimilate(model=model, compile=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert torch.equal(assimilate(model=td.ODE(model, 0.01)).mean.isfinite(), asked.mean.isfinite())
    assert not [one for one in caught if "kernel" in str(one.message)]


@pytest.mark.parametrize(("function", "is_compiled"), [(tendency, True), (lambda x: tendency(x) + np.sin(x), False)])
def test_a_truth_is_compiled_only_if_it_keeps_every_bit(function, is_compiled, leaps, monkeypatch):
    def truth():
        return td.simulate(
            td.ODE(function, 0.05), identity, steps=40, size=3, initial_mean=1.0, initial_variance=0.1, noise=1.0
        ).truth

    fast = truth()
    assert bool(leaps) == is_compiled
    never_compile(monkeypatch)
    assert torch.equal(fast, truth())


@pytest.mark.filterwarnings("error:compile=true")
@pytest.mark.parametrize("lib", [np, torch])
def test_a_masked_field_is_compiled(lib, leaps, monkeypatch):
    field = xarray.DataArray(1 + RNG.random((6, 2, 3)), dims=("member", "y", "x"))
    field[:, 0, 0] = np.nan
    options = {
        "model": lambda field: 0.9 * lib.asarray(field) + 0.1 * lib.nan_to_num(lib.roll(field, 1, -1)),
        "ensemble": field,
        "observations": td.Observations(STEPS, VALUES, lambda field: field[..., 1, :], 1.0),
    }
    fast = assimilate(**options, compile=True)
    never_compile(monkeypatch)
    assert leaps and torch.equal(fast.mean, assimilate(**options).mean)
