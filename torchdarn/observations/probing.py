"""Finding how a user's operator reads the state, in a number of evaluations that grows as the log of its size.

Each sensor starts with the whole state as its one candidate block, and blocks are cut in four until they are single
variables. Many blocks are changed at once: where a sensor stays as it was, it reads none of them.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdarn.numerics import statistics
from torchdarn.observations.operators import Operator
from torchdarn.observations.pattern import Pattern, uneven

_CUTS = 4
# Variables that one sensor may read: the first if they are scattered, and never more than a quarter of the state.
_MOST_SCATTERED, _MOST_READ = 64, 2048
_MOST_ROUNDS = 5  # at one size of the blocks. A candidate that is still in doubt then stays
_VALUES_AT_ONCE = 2**22
_STEP_WITHOUT_SPREAD = 1e-3  # of a variable in which the members agree, as a share of its size, or of 1 if that is 0


def trial_states(sample: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Some members and the opposite of one, since a sensor may be flat at them all; and a step for each variable."""
    spread = statistics.variance(sample).sqrt()
    size = sample.abs().amax(0)
    steps = spread.maximum(torch.finfo(sample.dtype).eps ** 0.5 * size)  # so that rounding does not swallow them
    fallback = _STEP_WITHOUT_SPREAD * size.where(size > 0, 1)
    return torch.cat([sample[:count], -sample[:1]]), steps.where(spread > 0, fallback)


def try_candidates(operator: Operator, states: Tensor, time: float) -> Tensor:
    values = operator(states, time)
    if operator.function is not None:
        operator.function.errors.clear()  # these states are no members, and so none has failed
    return values


def _find_changes(operator: Operator, time: float, states: Tensor, steps: Tensor, colours: np.ndarray) -> np.ndarray:
    """[colour, sensor]: whether steps in the variables of that colour move it."""
    own, found = torch.from_numpy(colours).to(states.device), []
    for chosen in torch.arange(colours.max() + 1, device=own.device).split(max(1, _VALUES_AT_ONCE // states.numel())):
        # The unchanged states go in the same call, since rounding may depend on its shape.
        offsets = torch.cat([steps[None] * 0, steps * (own == chosen[:, None])])
        values = try_candidates(operator, states + offsets[:, None], time)
        found.append(((values[1:] != values[0]) & ~(values[1:].isnan() & values[0].isnan())).any(1))
    return torch.cat(found).cpu().numpy()


@torch.no_grad()
def pairs_read(operator: Operator, sample: Tensor, time: float) -> np.ndarray | None:
    """sensor × size + variable, rising; None if a sensor reads too many for a pattern to help."""
    (states, steps), size = trial_states(sample, 2), sample.shape[-1]
    try:
        operator(states[None], time)
    except Exception:  # it may refuse a state that no member resembles; any other error comes again below
        states = states[:-1]
    steps = steps if operator.least_steps is None else steps.maximum(operator.least_steps[0])
    steps, shuffles = steps * uneven(size, steps), np.random.default_rng(0)
    sensors, blocks, width, most = np.arange(operator.size), np.zeros(operator.size, dtype=np.int64), 1, 1
    while width < size:
        width *= _CUTS
    count = 1
    while width > 1 and most <= min(_MOST_READ, size // 4, max(_MOST_SCATTERED, count // 4 + 2)):
        width //= _CUTS
        count, blocks = -(-size // width), (blocks[:, None] * _CUTS + np.arange(_CUTS)).ravel()
        sensors, blocks = sensors.repeat(_CUTS)[blocks < count], blocks[blocks < count]
        certain, colours = np.zeros(len(blocks), dtype=bool), np.arange(count) % (_CUTS * most)
        for _ in range(_MOST_ROUNDS):
            if certain.all():
                break
            kept = _find_changes(operator, time, states, steps, colours.repeat(width)[:size])[colours[blocks], sensors]
            sensors, blocks, certain = sensors[kept], blocks[kept], certain[kept]
            _, group, sizes = np.unique(sensors * count + colours[blocks], return_inverse=True, return_counts=True)
            certain, colours = certain | (sizes[group] == 1), shuffles.permutation(colours)
        most = int(np.bincount(sensors).max(initial=1))
    return sensors * size + blocks if most <= min(_MOST_READ, size // 4) and width == 1 else None


@torch.no_grad()
def looks_linear(operator: Operator, sample: Tensor, time: float = 0.0) -> bool:
    return is_straight(lambda states: try_candidates(operator, states, time), sample)


def is_straight(function: Callable[[Tensor], Tensor], sample: Tensor) -> bool:
    """Whether its value halfway between two members lies halfway between theirs, to rounding."""
    ends = function(torch.stack([*sample[:2], (sample[0] + sample[1]) / 2])[None])[0]
    eps = torch.finfo(ends.dtype).eps
    sizes = ends.abs().amax(0)
    # A value may be a difference of terms as large as any other. But one in a small unit must not hide behind those.
    rounding = (100 * eps * sizes.max()).minimum(eps**0.5 * sizes)
    return bool(((ends[0] + ends[1] - 2 * ends[2]).abs() <= rounding).all())


@torch.no_grad()
def constant_slopes(operator: Operator, sample: Tensor, pattern: Pattern) -> Tensor | None:
    """Those of an operator that looks linear. Steps of whole powers of two from zero give a matrix's own numbers."""
    if not looks_linear(operator, sample):
        return None
    steps = 2 ** sample.abs().amax(0).log2().ceil().nan_to_num(0, 0, 0)[None]
    offsets = pattern.variable_rows[:, : pattern.variable_colour_count].to(steps.dtype) * steps
    try:
        values = try_candidates(operator, torch.cat([0 * steps[None], offsets], dim=1), 0.0)
    except Exception:  # then it is not linear everywhere
        return None
    changes = (values[:, 1:] - values[:, :1]).mT.gather(2, pattern.colours_read)
    return (changes / pattern.read(steps)).where(pattern.real, 0)
