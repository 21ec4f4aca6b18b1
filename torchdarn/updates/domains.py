"""The small problems that an analysis is cut into: whole experiments, or tiles of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.observations.observed import Observed
from torchdarn.updates.problem import Problem
from torchdarn.updates.tiles import Tiles

_GROUP_VALUES = 2**20  # tiles are solved in groups whose covariances hold this many numbers
Fields = dict[str, Tensor]


@dataclass(frozen=True)
class Domains:
    """Some domains side by side, as the rows of a batch."""

    tiles: Tiles | None
    experiments: Tensor  # positions in the problem's batch
    regions: Tensor

    def take(self, rows: Tensor) -> "Domains":
        return Domains(self.tiles, self.experiments[rows], self.regions[rows])

    def cut(self, field: Tensor) -> Tensor:
        """Their parts of a field [batch, ..., state]."""
        return field[self.experiments] if self.tiles is None else self.tiles.cut(field, self.experiments, self.regions)

    def own(self, values: Tensor) -> Tensor:
        """Their entries of [batch, region]."""
        return values[self.experiments, self.regions]

    def observed(self, problem: Problem) -> Observed:
        if self.tiles is not None:
            return self.tiles.observed(problem.observed, problem.mean, self.experiments, self.regions)
        return problem.observed


@dataclass(frozen=True)
class Partition:
    tiles: Tiles | None

    @property
    def count(self) -> int:
        return 1 if self.tiles is None else self.tiles.count

    def _groups(self, problem: Problem) -> Iterator[Domains]:
        everything = torch.arange(len(problem.mean) * self.count, device=problem.mean.device)
        length = len(everything) if self.tiles is None else max(1, _GROUP_VALUES // self.tiles.values_each)
        return (Domains(self.tiles, group // self.count, group % self.count) for group in everything.split(length))

    def solve(self, problem: Problem, solve: Callable[[Domains], Fields]) -> Fields:
        """Put together what `solve` gives: a number for each domain as [batch, region], and fields as whole ones."""
        parts = [solve(domains) for domains in self._groups(problem)]
        joined = parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return {
            name: values.reshape(-1, self.count) if values.ndim == 1 else self._join(values)
            for name, values in joined.items()
        }

    def _join(self, windows: Tensor) -> Tensor:
        return windows if self.tiles is None else self.tiles.join(windows)

    def spread_out(self, values: Tensor) -> Tensor:
        """[batch, region] as a field [batch, state], or one that broadcasts as such."""
        return values if self.tiles is None else self.tiles.spread_out(values)

    def means(self, field: Tensor) -> Tensor:
        """A field [batch, state] as [batch, region]."""
        return field.mean(1, keepdim=True) if self.tiles is None else self.tiles.means(field)
