"""A function's kernel gives what the function gives, or the function runs itself and the reason is known."""

import collections
import functools
import math
import re
from math import cos

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.models.base import Route
from torchdarn.models.binding import bind_model
from torchdarn.models.traced import Traced
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.clock import Clock

pytestmark = pytest.mark.filterwarnings("ignore:compile=true cannot", "ignore::RuntimeWarning")
HAS_NUMPY_2 = np.__version__ >= "2"  # before it, a function that uses only ufuncs is given tensors
RNG = np.random.default_rng(0)
STATES = torch.from_numpy(RNG.uniform(0.2, 0.9, (2, 5, 4)))
MATRIX = RNG.normal(size=(4, 4)) * (RNG.random((4, 4)) < 0.7)


@torch.no_grad()
def compare(function, states=None, exact=False):
    """Traced on `STATES`, and then compared on others, at a later time. Returns the reason if it is not compiled."""
    model = Traced(bind_model(function, "model", STATES, Clock(0.5)), Backend(compile=True), None, 0, False)
    model.leap(STATES, Route(range(1), torch.arange(2), False, False, None))
    if model.refusal is None:
        states = 4 * STATES - 2 if states is None else states
        found = model._run(states, Route(range(7, 8), torch.arange(2), False, False, None), range(7, 8)).states
        wanted = model.step(states, 7 * model.dt, torch.arange(2))
        if isinstance(function, td.PerMember):  # for which one NaN fails the whole member
            found, wanted = (own[states.isfinite().all(-1)] for own in (found, wanted))
        torch.testing.assert_close(found, wanted, rtol=0 if exact else 1e-9, atol=0 if exact else 1e-9, equal_nan=True)
    return model.refusal


def expressions(leaves, unary, binary, choices):
    def grow(inner):
        forms = ((unary, 1), (binary, 2), (choices, 4))
        return st.one_of(st.builds(str.format, st.sampled_from(own), *[inner] * count) for own, count in forms)

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=9)


ARRAYS = ["x", "lib.roll(x, 1, -1)", "lib.flip(x, (-1,))", "(x[..., :1] + 0 * x)", "(x * t)", "(x - 0.5)"]
EXACT = ["(-{})", "abs({})", "({} * 1.7)", "(0.3 - {})", "({} ** 2)", "lib.floor({})", "lib.clip({}, -0.5, 0.6)"]
ROUNDED = [f"lib.{name}({{}})" for name in ("sqrt", "log", "tanh", "arctan", "sign", "arcsin", "nan_to_num")]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "lib.maximum({}, {})", "lib.minimum({}, {})"]
CHOICES = ["lib.where({} > {}, {}, {})", "lib.where(lib.isnan({}) | ~({} <= 0.4), {}, {})"]
ODD = st.lists(st.sampled_from([math.nan, math.inf, -math.inf, 0.0, -0.0, 1.0, -0.75, 0.5]), min_size=8, max_size=8)


def with_odd_values(values):
    states = 4 * STATES - 2
    states[0, :2] = torch.tensor(values).view(2, 4)
    return states


@settings(max_examples=60)
@given(expressions(ARRAYS, EXACT, BINARY, CHOICES), st.sampled_from([np, torch] if HAS_NUMPY_2 else [torch]), ODD)
def test_generated_arithmetic_keeps_every_bit(text, lib, values):
    assert compare(eval(f"lambda x, t: {text}", {"lib": lib}), with_odd_values(values), exact=True) is None


@settings(max_examples=60)
@given(
    expressions(ARRAYS, [*ROUNDED, "({} ** 3)", "lib.exp(-abs({}))"], BINARY, CHOICES[1:]),
    st.sampled_from([np, torch]),
    ODD,
)
@example("lib.sqrt(x - 0.5)", np, [math.nan] * 8)
def test_generated_functions_agree_to_rounding(text, lib, values):
    function = eval(f"lambda x, t: lib.roll({text}, 1, -1)", {"lib": lib})
    assert compare(function, with_odd_values(values)) is None


ONE_VECTOR = ["x[0]", "x[1]", "x[3]", "t", "0.5"], ["(-{})", "abs({})", "math.sin({})", "float({})"]
BRANCHES = ["({2} if {0} < {1} else {3})", "({2} if {0} > 0.4 and not {1} > 0.6 else {3})"]


@settings(max_examples=40)
@given(
    st.lists(expressions(*ONE_VECTOR, [*BINARY[:3], "max({}, {})", "min({}, {})"], BRANCHES), min_size=2, max_size=2)
)
def test_generated_functions_of_one_vector_take_their_branches(texts):
    function = eval(f"lambda x, t: np.array([{texts[0]}, x[2], {texts[1]}, 1])", {"np": np, "math": math})
    assert compare(td.PerMember(function)) in (
        None,
        "it has over 64 ways through its branches; numpy.where has no such limit",
    )
    assert texts[0].count(" if ") + texts[1].count(" if ") > 3 or compare(td.PerMember(function)) is None


def filled(x, t):
    out = np.zeros(x.shape)
    out[..., 0], out[..., 1:] = math.exp(-t) * x[..., 1], np.diff(np.asarray(x, dtype=float), axis=-1)
    out *= 2
    out[out < 0] = 0
    return out


def filled_tensor(x, t):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[..., 0], out[..., 1:] = math.exp(-t) * x[..., 1], x.diff(dim=-1)
    out[out > 1] = 1
    return out.mul_(2).clamp(min=0) + (x > 0).float() * x


def looped(t, y):
    slopes = np.empty(len(y))
    for i in range(len(y)):
        slopes[i] = (y[(i + 1) % 4] - y[i - 2]) * y[i - 1] - y[i] + 8 * cos(t)
    if y[0] > 1:
        slopes[0] -= y.sum()
    return slopes


def listed(state):
    x, y, z, w = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z, np.where(w > 0, np.sin(w), 0)]


class Damped:
    rate = 0.3

    def __call__(self, x):
        return np.stack([-self.rate * np.asarray(x)[..., place] for place in range(4)], axis=-1)


def network(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(*(layer() for layer in layers)).double()


class Base:
    __slots__ = ("rate",)

    def decay(self, x):
        return -self.rate * x


Constants = collections.namedtuple("Constants", "gain offset")


class Derived(Base):
    constants = Constants(2.0, np.arange(4))

    def __init__(self):
        self.rate = 0.2

    @property
    def gain(self):
        gain, _ = self.constants
        return gain

    def decay(self, x):
        return self.gain * super().decay(x) + self.constants.offset


class Residual(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList(network(lambda: torch.nn.Linear(4, 4), lambda: torch.nn.Linear(4, 4)))
        self.rest = torch.nn.Sequential(torch.nn.ReLU(inplace=True), torch.nn.Dropout(), torch.nn.Hardtanh(-1, 1))

    @torch.no_grad()
    def forward(self, x):
        for layer in self.layers:
            x = x + layer(x)
        return self.rest(self.layers[0](x))


def guarded(x):
    import numpy

    if x.shape[-1] != 4:
        raise ValueError(f"it has {x.shape[-1]} variables")
    with numpy.errstate(all="ignore"):
        a, b, c, d = numpy.asarray(x).T
        return numpy.array([a * b, b / c, numpy.maximum(c, numpy.finfo(float).eps), d]).T


RING = td.Lorenz96(4)
CONVOLUTION = network(lambda: torch.nn.Conv1d(1, 1, 3, padding=1, padding_mode="circular"))
COMPILED = {
    "filled in": filled,
    "filled in, in torch": filled_tensor,
    "a loop": td.ODE(td.PerMember(looped), 0.01, 2),
    "a list": td.ODE(td.PerMember(listed), 0.01),
    "one tensor": td.PerMember(lambda x: torch.stack([x[1], x[0].sin(), x[2], x.sum()])),
    "an object": Damped(),
    "a partial": functools.partial(lambda x, scale: np.array(x) * scale, scale=2.0),
    "products": lambda x: np.asarray(x) @ MATRIX + np.dot(x, MATRIX[0])[..., None] + np.einsum("ij,...j", MATRIX, x),
    "a matrix on a vector": td.PerMember(lambda x: MATRIX @ x + MATRIX.dot(x)),
    "sums": lambda x: np.cumsum(x, -1) - np.mean(x, -1, keepdims=True) + np.linalg.norm(x, axis=-1, keepdims=True),
    "extremes": lambda x: np.asarray(x) - np.asarray(x).max(-1)[..., None] + np.sum(np.asarray(x) > 0, -1)[..., None],
    "padding": lambda x: np.diff(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(1, 1)], mode="edge"), 2),
    "a table": lambda x, t: np.asarray(x) * np.interp(t, [0, 1, 5], [1, 3, 2]) + np.polyval([1, 2, 3], x),
    "angles": lambda x: np.arctan2(np.sin(x := np.asarray(x)), np.cos(x)) + x % 0.7 + x // 0.7,
    "scipy": lambda x: scipy.special.expit(np.asarray(x)) + scipy.special.erf(np.asarray(x)),
    "a sign that alternates": lambda x, step: x * (-1) ** step,
    "a season": lambda x, step: np.asarray(x) * (2 if step % 4 == 3 else 1),
    "a network": network(
        *[lambda: torch.nn.Linear(4, 4), torch.nn.GELU, lambda: torch.nn.Linear(4, 4), torch.nn.Softplus]
    ),
    "a convolution": lambda x: CONVOLUTION(x.reshape(-1, 1, 4)).reshape(x.shape).relu(),
    "torch sums": lambda x: x @ torch.from_numpy(MATRIX) + x.mean(-1, keepdim=True) + x.norm(dim=-1, keepdim=True),
    "a method of a subclass": Derived().decay,
    "a module of the user's": Residual().eval(),
    "a module in float32": network(lambda: torch.nn.Linear(4, 4), torch.nn.Tanh).float(),
    "a guard and transposes": guarded,
    "a built-in model inside": lambda x, t: RING(x) + t,
    "a logarithm with a base": lambda x, t: x + math.log(t + 1, 10),
    "a mask times a number": lambda x: +x + 0.1 * (x > 0),
    "the sign of a zero": lambda x: np.arctan2(np.floor(np.asarray(x)) % 1.0, -1) + np.arctan2(-np.abs(x) // -9, -1),
    "truths that are added": lambda x, t: x + ((t > 1) + (t > 2)) * ((t > 1) * (t < 9)),
    "masks that are added": lambda x: np.asarray(x) + ((x > 0.3) * (x < 9) + (x > 0.5) * (x < 9)),
    "both libraries": lambda x: torch.from_numpy(np.maximum(x.mul(2).numpy(), 0.0)),
    "a built-in model": td.TruncatedLorenz(4, forcing=[18, 20]),
}


@pytest.mark.parametrize("name", COMPILED)
def test_ordinary_code_is_compiled(name):
    assert compare(COMPILED[name]) is None


def remembering():
    seen = []
    return lambda x: seen.append(x) or x


def noisy_later(x, t):
    return np.asarray(x) + (RNG.normal() if t > 2 else 0)


def rescaled_if_large(x):
    return np.asarray(x) / np.maximum(1, np.abs(np.asarray(x)).max())


def printing(x, t):
    if t > 2:
        print(t)
    return np.asarray(x)


def handling(x, step):
    try:
        return np.asarray(x) + MATRIX[step]
    except IndexError:
        return np.asarray(x)


def writing_outside(x, t):
    row = MATRIX[0]
    if t > 99:
        row += 1
    return np.asarray(x)


def clipping_in_place(x):
    y = np.asarray(x) - 0.01
    np.clip(y, 0, None, y)
    return y


def writing_through_a_reshape(x):
    y = np.array(x)
    y.reshape(*y.shape[:-1], 2, 2)[..., 0] = 0
    return y


def writing_among_whole_numbers(x):
    y = np.array([max(0, x[0]), 0, 0, 0])
    y[1] = 0.5
    return y


def treating_some_members_apart(x, t):
    y = np.array(x)
    y[..., 5:, :] += t > 99
    return y


class Switching:
    rate = 0.1

    def __call__(self, x, t):
        if t > 99:
            self.rate = 0.5
        return self.rate * x


def with_hook():
    layer = network(lambda: torch.nn.Linear(4, 4))
    layer[0].register_forward_hook(lambda _, given, result: 2 * result)
    return layer


DOSES, LAND, LARGE = {239: 5.0}, np.ma.array(np.ones(4), mask=[1, 0, 0, 0]), np.ones((300_000, 4))


@pytest.mark.filterwarnings("ignore:model changes")
@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (remembering(), "changes a list"),
        (Switching(), r"__call__ assigns to rate, which is not its own variable \(line"),
        (handling, "handles exceptions"),
        (writing_outside, "writes to MATRIX"),
        (lambda x: x + torch.randn_like(x), "torch.randn_like"),
        (noisy_later, "uses RNG"),
        (printing, "uses print"),
        (rescaled_if_large, "across the members"),
        (treating_some_members_apart, "across the members"),
        (lambda x, t: np.roll(np.asarray(x), 6, -2) if t > 99 else np.asarray(x), "across the members"),
        (lambda x: np.asarray(x) * (2 if x.shape[-2] > 9 else 1), "number of members|raises TypeError"),
        (lambda x, step: np.asarray(x) + MATRIX[step % 4], "an index .* depends on the state or the time"),
        (lambda x, step: x + DOSES.get(step, 0), "an index .* depends on the state or the time"),
        (lambda x, step: x + DOSES.get(f"{step}", 0), "makes text"),
        (lambda x, step: x + ((step > 3) is True), "uses `is`"),
        (td.PerMember(lambda x: x + ((max(x[0], 0) > 1) + (max(x[1], 0) > 1))), "arithmetic on truth values"),
        (lambda x, step: x + int(25 * 2 ** (1 - step)), "a power that may be negative"),
        (clipping_in_place, "calls numpy.clip in a way that is not listed"),
        (lambda x, t: x + math.hypot(1, 2, t), "calls math.hypot in a way that is not listed"),
        (writing_through_a_reshape, "a view or a copy"),
        (lambda x: np.fft.irfft(np.fft.rfft(x)), "np.fft.irfft"),
        (lambda x: x.sort().values, "attribute sort"),
        (lambda x: x.float().double(), "float32"),
        (lambda x: torch.abs(x) + 0.1 * (x > 0), "float32"),
        (td.PerMember(writing_among_whole_numbers), "may hold whole numbers"),
        (lambda x: np.ma.getdata(np.asarray(x) * LAND), "np.ma.getdata"),
        (lambda x: np.array(np.asarray(x) * LAND), "MaskedArray"),
        (lambda x: np.asarray(x) + LARGE[0], "an array of 1,200,000 numbers"),
        (with_hook(), "has hooks"),
    ],
)
def test_what_is_not_known_to_be_plain_is_refused_with_its_reason(function, reason):
    assert re.search(reason, compare(function))
