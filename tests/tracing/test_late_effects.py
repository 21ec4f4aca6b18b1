"""Models that first show their nature late in a run have the numbers and the effects of a run without kernels."""

import logging
import math
import warnings

import numpy as np
import pandas
import pytest
from helpers import identity
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdarn as td
from torchdarn.models import traced

MEMBERS = 0.3 + 0.02 * np.random.default_rng(0).normal(size=(4, 2))
OBSERVATIONS = td.Observations(range(20, 121, 20), np.full((6, 2), 0.3), identity, 100.0)

# Each is a few statements that may add to `u`. LATE is a step long after the kernel would be made.
PLAIN = [
    "u += 0.1 * (step >= LATE)",
    "if step == LATE: u += math.log(step, 10)",
    "u += max(0, step - LATE) % 3 + (1 if step in (LATE, LATE + 2) else 0)",
    "u += world.gain * table[1] + rates['a']",
]
OTHERS = [
    "if step >= LATE: world.gain = 0.5",
    "if step >= LATE: rates['a'] = 0.5",
    "if step >= LATE: rates.update(a=0.25)",
    "if step >= LATE: table[1] += 0.1",
    "view = table[1:]\nif step >= LATE: view *= 1.1",
    "alias = events\nif step == LATE: alias += [1.0]",
    "if step == LATE: np.add(table, 1, table)",
    "if step == LATE: bump()",
    "if events and step >= LATE: u += events.pop()",
    "if step > LATE: seen.append(float(step))",
    "if step > LATE: log.warning('at %s', step)",
    "if step > LATE: warnings.warn(f'at {step}')",
    "u += {LATE: 5.0}.get(step, 0)",
    "u += 5.0 if step in {LATE} else 0",
    "u += 5.0 * (str(step) == 'LATE')",
    "u += series.get(step - LATE, 0)",
    "u += table[step - LATE] if 0 <= step - LATE < 3 else 0",
    "try: u += [0, 0, 5][abs(step - LATE)]\nexcept IndexError: pass",
    "try: u += 1 / (step - LATE)\nexcept ZeroDivisionError: u += 5",
    "u += 3.0 if rng.random() < 0.02 else 0",
    "if step >= LATE: u += rng.normal()",
    "if step == LATE: raise SystemExit('blew up')",
    "assert step != LATE",
    "u += min(1, 1 / (step - LATE))",
    "u += 5.0 if (step == LATE) is True else 0",
    "u += 5.0 if step == LATE and isinstance(step, int) else 0",
]
WORLD = """
class World: gain = 0.1
world, rates, table, events, seen, count = World(), {'a': 0.1}, np.array([0.1, 0.2, 0.3]), [2.0, 3.0], [], 0
rng, series = np.random.default_rng(1), pandas.Series([1.0, 2.0])
def bump():
    global count
    count += 1
"""


def outcome(pieces, late, is_per_member, first_calls):
    """Its numbers or its error, all that it has changed, and whether a kernel ran."""
    log, lines = logging.Logger("mine"), []
    log.addFilter(lambda record: lines.append(record.getMessage()))
    body = "\n".join(
        ["u = 0.0", *pieces, "return 0.8 * np.asarray(x) + u + world.gain + rates['a'] * table[1] + count"]
    )
    source = WORLD + "def model(x, step):\n    " + body.replace("\n", "\n    ").replace("LATE", str(late))
    exec(source, scope := {"np": np, "math": math, "pandas": pandas, "warnings": warnings, "log": log})
    model, ran = td.PerMember(scope["model"]) if is_per_member else scope["model"], []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True, action="always") as caught:
        patch.setattr(traced, "_FIRST_CALLS", first_calls)
        patch.setattr(traced.Traced, "_run", lambda *given, run=traced.Traced._run: ran.append(1) or run(*given))
        try:
            result = td.assimilate(model, MEMBERS, OBSERVATIONS, td.ETKF())
            numbers, ending = result.mean.numpy(), result.failures
        except (SystemExit, AssertionError, ZeroDivisionError) as error:
            numbers, ending = 0.0, repr(error)
    changed = [scope[name] for name in ("rates", "events", "seen", "count")]
    changed += [scope["world"].gain, scope["table"].tolist(), scope["rng"].random()]
    return numbers, [ending, changed, lines, [str(warning.message) for warning in caught]], bool(ran)


def check(pieces, late, is_per_member):
    numbers, effects, had_kernel = outcome(pieces, late, is_per_member, 8)
    plain_numbers, plain_effects, _ = outcome(pieces, late, is_per_member, 10**9)
    np.testing.assert_allclose(numbers, plain_numbers, rtol=1e-9)
    assert effects == plain_effects
    assert had_kernel or not set(pieces) <= set(PLAIN)


@pytest.mark.parametrize("piece", PLAIN + OTHERS)
def test_each_kind_alone(piece):
    check([piece], 79, False)


@settings(max_examples=40)
@given(st.lists(st.sampled_from(PLAIN * 4 + OTHERS), min_size=1, max_size=3), st.integers(30, 118), st.booleans())
def test_generated_models(pieces, late, is_per_member):
    check(pieces, late, is_per_member)
