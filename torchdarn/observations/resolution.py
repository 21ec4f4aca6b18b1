"""Finding whether a user's operator is rough: rounded, read from a table, or worked out in single precision.

Such an operator has no slope, or a random one, over a small step. So its slopes along a few short lines are held
against its changes along them, with ever longer steps, until the two agree.
"""

import torch
from torch import Tensor

from torchdarn.numerics import statistics
from torchdarn.observations.operators import Operator
from torchdarn.observations.pattern import uneven
from torchdarn.observations.probing import try_candidates

_PIECES = 8  # of each line, which is half the members' spread long
_STRETCH = 8  # the factor between the lengths of lines, and between those of steps
_TOLERANCE = 0.1  # the share of the change over a piece that its slope may miss
_FEWEST = 4  # pieces with a change; fewer might all lie at a kink


def _try_lines(operator: Operator, starts: Tensor, piece: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """[sensor]: whether it changes enough to tell, and whether differences over `step` pieces miss most changes.

    A smooth sensor misses only a few, at a kink, a jump or a turn.
    """
    ends = torch.arange(_PIECES + 1).to(piece)
    places = torch.cat([ends, ends[1:] - 0.5 - step, ends[1:] - 0.5 + step])[:, None]
    values = torch.cat([try_candidates(operator, (start + places * piece)[None], 0.0) for start in starts])
    along, behind, ahead = values.split([_PIECES + 1, _PIECES, _PIECES], dim=1)
    changes, eps = along.diff(dim=1), torch.finfo(piece.dtype).eps
    changed = changes.abs() > 4 * eps * along[:, 1:].abs()
    missed = changed & (((ahead - behind) / (2 * step) - changes).abs() > _TOLERANCE * changes.abs())
    counts = changed.sum((0, 1))
    return counts >= _FEWEST, missed.sum((0, 1)) > counts / 2


@torch.no_grad()
def find_least_steps(operator: Operator, sample: Tensor) -> Tensor | None:
    """[state]: steps over which a rough operator shows its slopes. None for a smooth one."""
    if operator.function is None or operator.has_jacobian:
        return None
    spread, starts, eps = statistics.variance(sample).sqrt(), sample[:3], torch.finfo(sample.dtype).eps
    piece = spread * uneven(len(spread), spread) / (3 * _PIECES)
    undecided = spread.new_ones(operator.size, dtype=torch.bool)
    for _ in range(4):  # longer lines, for the sensors that have hardly changed
        step = (eps ** (2 / 3) * (starts.abs() / piece).nan_to_num(0, 0).max().clamp(min=_PIECES)).clamp(max=0.5)
        try:
            tells, misses = _try_lines(operator, starts, piece, step)
            if (rough := undecided & tells & misses).any():
                while step < 1 and _try_lines(operator, starts, piece, step := step * _STRETCH)[1][rough].any():
                    pass
                return piece * step * _STRETCH * (1 if step < 1 else _PIECES)
        except Exception:  # it may refuse a state that no member resembles
            return None
        if not (undecided := undecided & ~tells).any():
            break
        piece = piece * _STRETCH
    return None
