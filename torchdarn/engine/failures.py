"""Members whose model or operator fails: naming them, and making up for them."""

import json
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdarn.numerics.draws import Draws, Purpose, label
from torchdarn.numerics.functions import UserFunction

Mixing = Callable[[Tensor], Tensor]


def _mixing(failed: list[bool], picks: list[float]) -> Mixing:
    """A linear map of one experiment's members, after which all have the mean and covariance of the survivors.

    The failed ones are put at that mean, and then reflected out of it with two survivors each.
    """
    lost, kept = ([member for member, bad in enumerate(failed) if bad == wanted] for wanted in (True, False))

    def mix(members: Tensor) -> Tensor:
        mean = members[kept].mean(0)
        anomalies = torch.zeros_like(members)
        anomalies[kept] = (members[kept] - mean) * math.sqrt((len(failed) - 1) / (len(kept) - 1))
        for member in lost:
            first = int(picks[member] * len(kept))
            donors = [kept[first], kept[(first + 1) % len(kept)]]
            third = anomalies[donors].sum(0) / 3
            anomalies[member], anomalies[donors] = 2 * third, anomalies[donors] - third
        return mean + anomalies

    return mix


class Failures:
    """With `most` None an experiment ends at its first failure. Else a share of up to `most` may fail in a cycle."""

    def __init__(self, like: Tensor, most: float | None, replaceable: bool = True) -> None:
        self.most, self.members, self.replaceable = most, like.shape[1], replaceable
        self.pending = torch.zeros(like.shape[:2], dtype=torch.bool, device=like.device)  # since the last analysis
        self._first: dict[int, str] = {}
        self._replaced: dict[int, int] = {}
        self._ended: dict[int, str] = {}

    def state(self) -> dict[str, Tensor]:
        if not self._first:
            return {}
        text = json.dumps([list(own.items()) for own in (self._first, self._replaced, self._ended)]).encode()
        return {
            "failures.pending": self.pending,
            "failures.notes": torch.frombuffer(bytearray(text), dtype=torch.uint8),
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        if "failures.notes" in state:
            self.pending = state["failures.pending"]
            self._first, self._replaced, self._ended = map(dict, json.loads(bytes(state["failures.notes"].tolist())))

    def name(self, failed: Tensor, rows: Tensor, step: int, culprit: str, function: UserFunction | None) -> None:
        """`failed` is [row, member]."""
        errors = {} if function is None else function.errors
        for place in failed.any(1).nonzero()[:, 0].tolist():
            member, *others = failed[place].nonzero()[:, 0].tolist()
            cause = errors.get((place, member), "it gave NaN or infinity")
            more = f" and {len(others)} more" * bool(others)
            self._first.setdefault(
                int(rows[place]), f"the {culprit} failed for member {member}{more} at step {step} ({cause})"
            )
        errors.clear()

    def stand_in(self, ensemble: Tensor, failed: Tensor, rows: Tensor, step: int) -> Tensor:
        """Until the next analysis a survivor stands in for the `failed`. Where too many have, all become NaN."""
        if self.most is None:
            return ensemble
        pending = self.pending[rows] | failed
        self.pending = self.pending.index_copy(0, rows, pending)
        counts = pending.sum(1)
        ended = counts > min(self.most * self.members, self.members - 2)
        for row, count in zip(rows[ended].tolist(), counts[ended].tolist(), strict=True):
            self._ended.setdefault(
                row, f"by step {step}, {count} of {self.members} had failed, over failed_share={self.most:g}"
            )
        survivors = ensemble.take_along_dim(pending.int().argmin(1)[:, None, None], dim=1)
        return torch.where(ended[:, None, None], torch.nan, torch.where(failed[..., None], survivors, ensemble))

    def mixings(self, rows: Tensor, draws: Draws, step: int) -> dict[int, Mixing]:
        """By the place in `rows`, for the experiments with failed members. These then count as replaced."""
        found = {}
        for place in self.pending[rows].any(1).nonzero()[:, 0].tolist():
            row = int(rows[place])
            picks = draws.take(rows[place, None]).uniform(label(Purpose.REFILL, step), self.members)[0]
            found[place] = _mixing(self.pending[row].tolist(), picks.tolist())
            self._replaced[row] = self._replaced.get(row, 0) + int(self.pending[row].sum())
        self.pending = torch.zeros_like(self.pending)
        return found

    def count_replaced(self, row: int) -> int:
        return self._replaced.get(row, 0)

    def sentence(self, row: int) -> str | None:
        if row not in self._first:
            return None
        if self.most is None:
            way_out = '. With failed_members="replace" the run would go on with the others'
            return self._first[row] + way_out * self.replaceable
        ending = f"; {self._ended[row]}" if row in self._ended else ""
        replaced = "1 member was" if self.count_replaced(row) == 1 else f"{self.count_replaced(row)} members were"
        return f"{replaced} replaced. First, {self._first[row]}{ending}"
