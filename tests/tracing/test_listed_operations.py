"""Each listed operation against its library: with drawn arguments and dtypes, NaN, booleans and aliases.

A call may be refused. If it is not, the kernel has the library's numbers, or NaN, for which the function is called.
"""

import inspect
import math
import random
import re
import warnings

import numpy as np
import pytest
import scipy.special
import torch

from torchdarn import kernels
from torchdarn.solvers.traced import OperatorProgram
from torchdarn.tracing import listed
from torchdarn.tracing.arrays import EXPERIMENTS, MEMBERS, Kind, leaves
from torchdarn.tracing.functions import Tracer
from torchdarn.tracing.graph import Untraceable
from torchdarn.tracing.moves import whole
from torchdarn.tracing.stand_ins import unwrap

ODD = [math.nan, math.inf, -math.inf, 0.0, 1.0, -1.0, 2.5, -0.5, 0.5, 1e-3, 700.0]
STATES = np.random.default_rng(0).uniform(-2, 3, (2, 12, 6))
STATES[0, :6] = np.random.default_rng(1).uniform(0.1, 0.9, (6, 6))
STATES[1] = np.random.default_rng(2).choice(ODD, (12, 6))
TIME, STEP = 2.5, 7
EFFORTS = [1, pytest.param(5, marks=pytest.mark.slow)]  # factors on the numbers of calls that are drawn

# A state has six columns, which are finite as a run's are. `v` has the odd values: it is their quotient.
IN_BOTH = {
    "m": "v > 0.5",
    "k": "lib.where(v > 1, 3, -2)",
    "g": "lib.stack([v, 1 - v, v * v], -1)",
    "e": "v[..., 0]",
    "one": "v[..., :1]",
    "wide": "v[..., None, :]",
    "c": "lib.asarray([0.5, 0.0, -2.0], dtype=x.dtype)",
    "c32": "lib.asarray([0.1, 0.0, -2.0], dtype=lib.float32)",
    "M": "lib.asarray([[1.0, 0, 2], [0, 3, 0], [4, 0, 0.5]], dtype=x.dtype)",
    "i": "lib.asarray([2, 0])",
}
ARRAYS = ["v", "v", "v", "m", "m", "k", "g", "e", "c", "c32", "M", "one", "wide", "(v < 2)", "v[..., 1:]"]
NUMBERS = [
    "t",
    "step",
    "(t > 1)",
    "2",
    "0.5",
    "-1.5",
    "0",
    "True",
    "np.float64(3)",
    "(t - 2.5)",
    "(step - 9)",
    "e",
    "e",
]
AXES = ["-1", "-1", "-1", "0", "1", "-2", "None", "(-1,)", "(-2, -1)"]
SHAPES = ["v.shape", "g.shape", "(*v.shape, 1)", "(-1, 3)", "-1", "3", "(3, 1)", "(*v.shape[:-1], 1, 3)", "(2, 3)"]
DTYPES = ["None", "float", "bool", "int", "v.dtype", "c32.dtype", "k.dtype"]
COUNTS = ["1", "2", "-1", "0", "3", "6", "(1, 2)"]
POOLS = {
    "axis dim dims axes dim0 dim1 axis1 axis2 source destination start_dim end_dim": AXES,
    "shape size": SHAPES,
    "dtype": DTYPES,
    "device": ["None", "v.device"],
    "keepdims keepdim inplace endpoint training": ["True", "False"],
    "shift shifts n k repeats reps counts indices_or_sections num numbers start stop": COUNTS,
    "sizes": ["1", "2", "(1, 3)", "(1, 2)"],
    "indices obj index": ["i", "0", "[1, 1]", "k"],
    "key": [
        "0",
        "(..., 0)",
        "(..., i)",
        "(..., None)",
        "(..., slice(1, None))",
        "slice(5)",
        "m",
        "(..., c > 0)",
        "step",
    ],
    "arrays tensors": ["[v, v]", "(v, m)", "[k, v, v]", "[e, t]", "[v, c]", "v", "g", "M", "c"],
    "data": [*ARRAYS, "[t, 1.0]", "[e, e]", "t"],
    "ord p": ["None", "2", "1", "0.0", "c"],
    "xp": ["[0, 1, 2.5]", "[1, 0, 2]"],
    "fp": ["c", "[3, 1, 2]"],
    "subscripts equation": ["'...i,ij->...j'", "'...i,...i'", "'ji,...i'", "'...ij,...j->...i'", "'...i,i->i'"],
    "pad_width": ["1", "[(0, 0), (0, 0), (2, 1)]", "(1, 2)"],
    "pad": ["(1, 2)", "(-1, 1)", "(1, 1, 1, 0)"],
    "mode": ["'constant'", "'edge'", "'wrap'", "'reflect'", "'symmetric'", "'mean'", "'circular'", "'replicate'"],
    "nan posinf neginf constant_values alpha negative_slope beta threshold min_val max_val": ["2", "-1", "0.5", "t"],
    "min max a_min a_max": [*NUMBERS, "None", "None", "c", "v"],
    "approximate": ["'none'", "'tanh'"],
    "weight": ["M", "M[None]", "M[:, None, :2]", "c"],
    "bias": ["None", "c"],
    "stride dilation groups": ["1", "1", "2"],
    "padding": ["0", "1", "'same'"],
}
POOL_OF = {name: pool for names, pool in POOLS.items() for name in names.split()}
# What is then done to the result `r`, or to an operand, which shows whether the two share their entries.
AFTERWARDS = ["pass", "pass", "pass", "r += 1", "r[...] = 0", "v *= 2", "m[...] = False", "g[..., 0] = t", "c[0] = t"]
ONLY_OF_CONSTANTS = {"gamma": "2", "lgamma": "2", "erfc": "2", "factorial": "2", "inv": "M", "det": "M"}
ONLY_OF_CONSTANTS |= {"cholesky": "M @ M.T", "from_numpy": "np.array([t, 1.0])"}


def operations():
    special = [listed.find_operation(function) for function in (scipy.special.expit, scipy.special.erf)]
    for operation in (*listed.FUNCTIONS.values(), *special):
        package = operation.name.partition(".")[0]
        libraries = {"numpy": ["numpy"], "scipy": ["numpy"], "torch": ["torch"], "dropout": ["torch"]}
        for library in libraries.get(package, ["numpy", "torch"]):
            function = torch.nn.functional.dropout if package == "dropout" else operation.function
            yield pytest.param(operation, library, function, None, id=f"{operation.name}-{library}")
    for library, methods in (("numpy", listed.NUMPY_METHODS), ("torch", listed.TORCH_METHODS)):
        for name, operation in methods.items():
            yield pytest.param(operation, library, None, name, id=f"{library} method {name}")


def draw_arguments(operation, rng):
    if (given := ONLY_OF_CONSTANTS.get(operation.name.rpartition(".")[2])) is not None:
        return [given]
    texts = []
    is_positional = True
    for parameter in list(operation.signature.parameters.values())[1:]:
        pool = POOL_OF.get(parameter.name, ARRAYS if rng.random() < 0.7 else NUMBERS)
        if parameter.kind is parameter.VAR_POSITIONAL:
            texts += [rng.choice(pool) for _ in range(rng.choice([1, 2, 2, 3]))]
        elif parameter.kind is parameter.VAR_KEYWORD:
            texts += rng.choice([[], [], [], ["axis=-1"], ["keepdims=True"], ["dtype=c32.dtype"]])
        elif parameter.default is not parameter.empty and rng.random() < 0.4:
            is_positional = False
        elif is_positional and parameter.kind is not parameter.KEYWORD_ONLY:
            texts.append(rng.choice(pool))
        else:
            texts.append(f"{parameter.name}={rng.choice(pool)}")
    return texts


def make_function(library, body, function=None):
    """It returns every variable that the body names."""
    words = set(re.findall(r"\w+", body))
    variables = [name for name in IN_BOTH if name in words]
    lines = ["v = x[..., :3] / x[..., 3:]", *(f"{name} = {IN_BOTH[name]}" for name in variables), body]
    lines.append(f"return {', '.join(['v', *variables, *words & {'r'}, '1.0'])}")
    scope = {"np": np, "lib": torch if library == "torch" else np, "f": function}
    exec("def generated(x, t, step):\n    " + "\n    ".join(lines), scope)
    return scope["generated"]


def with_odd_quotients(states):
    """Finite columns whose quotients are the first three of these."""
    wanted = states[..., :3]
    is_finite = np.isfinite(wanted)
    return np.concatenate([np.where(is_finite, wanted, np.nan_to_num(np.sign(wanted))), is_finite * 1.0], -1)


def from_library(function, library, states, is_one_vector):
    """[state, output] for each part of the result. A state for which it raises has a row of None."""

    def parts_of(given):
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            result = function(torch.tensor(given) if library == "torch" else given.copy(), TIME, STEP)
        return [np.asarray(part, np.float64) for part in leaves(result)]

    found = []
    for given in states.reshape(-1, states.shape[-1]) if is_one_vector else [states]:
        try:
            found.append(parts_of(given))
        except Exception:
            found.append(None)
    return found


def from_kernel(function, library, states, is_one_vector):
    """[state, output], and the axes of each part of the result."""
    tracer = Tracer(False, torch.float64)
    columns, part_axes = tracer.columns(states.shape[-1]), []

    def evaluate():
        kind, axes = Kind.TORCH if library == "torch" else Kind.NUMPY, () if is_one_vector else (EXPERIMENTS, MEMBERS)
        copy = tracer.reader.read(function, "f")
        result = copy(tracer.array(columns, kind, axes), tracer.scalar("t"), tracer.scalar("step"))
        parts = [whole(tracer.trace, part) for part in leaves(unwrap(result))]
        if part_axes and [len(axes) for axes in part_axes] != [part.ndim for part in parts]:
            raise Untraceable("its branches give other shapes, as no model may")
        part_axes[:] = [part.axes for part in parts]
        return np.concatenate([part.objects().ravel() for part in parts])

    program = tracer.graph.program(tracer.doubted(tracer.values(evaluate)), len(columns))
    starts, scalars = np.zeros(len(program.outputs) + 1, np.int64), np.array([TIME, STEP, 0, 0])
    compiled = OperatorProgram(
        kernels.jit.programs.compile_program(program), starts, starts[:0], False, scalars=scalars
    )
    return kernels.ensemble.operators.evaluate(compiled, torch.tensor(states).flatten(0, 1)), part_axes


def by_state(part, axes, count):
    """[state, entry] of an array that has the states along these axes."""
    places = sorted((axis.trial_length, place) for place, axis in enumerate(axes) if axis is not None)
    if not places:
        return np.tile(part.ravel(), (count, 1))
    return np.moveaxis(part, [place for _, place in places], range(len(places))).reshape(count, -1)


def is_accepted(library, body, function=None, is_one_vector=False):
    """Asserts that the kernel is right, if there is one. Returns whether it gave any state's numbers itself."""
    generated, states = make_function(library, body, function), with_odd_quotients(STATES)
    try:
        found, part_axes = from_kernel(generated, library, states, is_one_vector)
    except Untraceable:
        return False
    results = from_library(generated, library, states, is_one_vector)
    if is_one_vector:
        wanted = [None if parts is None else np.concatenate([part.ravel() for part in parts]) for parts in results]
    elif results[0] is None:
        assert np.isnan(found).all(1).any(), f"{body} raises"
        return False
    else:
        tables = [by_state(part, axes, len(found)) for part, axes in zip(results[0], part_axes, strict=True)]
        wanted = list(np.concatenate(tables, 1))
    believed = [place for place, row in enumerate(found) if not np.isnan(row).all()]
    for place in believed:
        assert wanted[place] is not None, f"{body} raises for {states.reshape(len(found), -1)[place]}"
        np.testing.assert_allclose(found[place], wanted[place], rtol=1e-11, atol=1e-13, err_msg=body)
    return bool(believed)


@pytest.mark.parametrize(("operation", "library", "function", "method"), list(operations()))
@pytest.mark.parametrize("effort", EFFORTS)
def test_a_listed_operation_gives_the_librarys_numbers(operation, library, function, method, effort):
    rng, accepted = random.Random(f"{operation.name} {library}"), 0
    for _ in range(600):
        first, *rest = draw_arguments(operation, rng)
        call = f"({first}).{method}({', '.join(rest)})" if method else f"f({', '.join([first, *rest])})"
        is_empty = "empty" in operation.name
        body = f"r = {call}; {'r[...] = 1' if is_empty else rng.choice(AFTERWARDS)}"
        try:
            accepted += is_accepted(library, body, function, is_one_vector=rng.random() < 0.5)
        except SyntaxError:
            continue
        if accepted == 4 * effort:
            return
    assert accepted, operation.name


STATEMENTS = [
    *(f"{{target}} {sign}= {{value}}" for sign in ("", "", "+", "-", "*", "/", "//", "%", "**", "&", "|")),
    "alias = {target}; alias += {value}",
    "{target} = max({number}, {number})",
    "{target} = min([{number}, {number}, {number}]) / {number}",
    "{target} = sum([{number}, {number}])",
    "{target} = {value} if {number} > {number} else {number}",
    "{target} = {value}.T",
    "{target} = {value}.tolist()[0]",
    "{target} = [entry for entry in {value}][-1]",
]
IN_TORCH = ["{target}.add_({value})", "{target}.clamp_(min={number})", "{target}.copy_({value})", "{target}.zero_()"]
TARGETS = ["v", "m", "k", "e", "c", "v[...]", "v[..., 0]", "v[..., 1:]", "v[..., :2]", "v[m]", "k[..., i]", "g[..., 0]"]
TARGETS += ["v[0]", "v[:9]", "v[..., 9:, :]", "one[...]", "c32[0]", "k[m]", "v[..., [0, 0]]"]


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("effort", EFFORTS)
def test_assignments_and_pythons_own_functions_keep_the_librarys_meaning(library, effort):
    rng, accepted = random.Random(library), 0
    for _ in range(500 * effort):
        text = rng.choice(STATEMENTS + IN_TORCH if library == "torch" else STATEMENTS)
        for name, pool in (("target", TARGETS), ("value", ARRAYS + NUMBERS), ("number", NUMBERS)):
            while f"{{{name}}}" in text:
                text = text.replace(f"{{{name}}}", f"({rng.choice(pool)})", 1)
        accepted += is_accepted(library, text, None, rng.random() < 0.5)
    assert accepted > 100


@pytest.mark.parametrize("operation", list(listed.FUNCTIONS.values()), ids=lambda operation: operation.name)
def test_a_rule_has_the_librarys_own_parameters_and_never_out(operation):
    ours = list(operation.signature.parameters.values())[1:]
    assert not {"out", "where", "copy"} & {parameter.name for parameter in ours}
    try:
        theirs = list(inspect.signature(operation.function).parameters.values())
    except ValueError:  # it is written in C
        return
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in theirs) or operation.name == "numpy.reshape":
        return
    for mine, its in zip(ours, theirs, strict=False):
        assert mine.kind is not mine.POSITIONAL_OR_KEYWORD or mine.name == its.name
