"""The small problems that an analysis is cut into: whole experiments, or tiles of them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdarn.analysis.problem import Problem
from torchdarn.filters.guarded_map.domains.tiles import VALUES_AT_ONCE, Tiles
from torchdarn.numerics.covariance import Covariance
from torchdarn.observations.observed import Observed
from torchdarn.observations.pattern import Pattern

_MOST_GROUPS = 6  # of an experiment, if each evaluates the operator on the whole state
Found = TypeVar("Found", bound=tuple)  # a named tuple of tensors, of None, and of further such tuples


@dataclass(frozen=True)
class Domains:
    """Some domains side by side, as the rows of a batch."""

    tiles: Tiles | None
    experiments: Tensor  # positions in the problem's batch
    regions: Tensor
    is_batch: bool = False  # they are the whole experiments, all and in order

    def take(self, rows: Tensor) -> "Domains":
        return Domains(self.tiles, self.experiments[rows], self.regions[rows])

    def each(self, values: Tensor) -> Tensor:
        """Their experiments' entries of [batch, ...]."""
        return values if self.is_batch else values[self.experiments]

    def cut(self, field: Tensor) -> Tensor:
        """Their parts of a field [batch, ..., state]."""
        if self.tiles is None:
            return self.each(field)
        return self.tiles.cut(field, self.experiments, self.regions, self.tiles.variables)

    def cut_sensors(self, values: Tensor, observed: Observed) -> Tensor:
        """Their sensors' parts of [batch, ..., sensor]. `observed` is their own."""
        if self.tiles is None:
            return values
        return observed.mask_missing(self.tiles.cut(values, self.experiments, self.regions, self.tiles.sensors))

    def block(self, covariance: Covariance, rows: Tensor, size: int) -> Tensor:
        """Their parts of a `covariance` over the state, [domain or 1, state, state]. `rows` are the problem's."""
        if self.tiles is None:
            return covariance.take(self.each(rows)).whole(size)
        windows = self.tiles.variables[self.regions]
        blocks = covariance.block(windows, windows)
        return blocks[self.each(rows) % len(blocks), torch.arange(len(windows), device=windows.device)]

    def observations(self, problem: Problem, pattern: Pattern) -> Observed:
        if self.tiles is not None:
            return self.tiles.observations(problem.observed, problem.mean, self.experiments, self.regions, pattern)
        return problem.observed


@dataclass(frozen=True)
class Partition:
    tiles: Tiles | None
    _batches: dict[int, Domains] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return 1 if self.tiles is None else self.tiles.count

    def whole(self, like: Tensor) -> Domains:
        if (count := like.shape[0]) not in self._batches:
            experiments = torch.arange(count, device=like.device)
            self._batches[count] = Domains(None, experiments, torch.zeros_like(experiments), is_batch=True)
        return self._batches[count]

    def _groups(self, tiles: Tiles, problem: Problem) -> Iterator[Domains]:
        everything = torch.arange(len(problem.mean) * self.count, device=problem.mean.device)
        fewest = 1 if tiles.observes_alone(problem.observed) else -(-self.count // _MOST_GROUPS)
        groups = everything.tensor_split(-(-len(everything) // max(fewest, VALUES_AT_ONCE // tiles.values_each)))
        return (Domains(tiles, group // self.count, group % self.count) for group in groups)

    def solve(self, problem: Problem, solve: Callable[[Domains], Found]) -> Found:
        """Put together what `solve` gives: a number for each domain as [batch, region], and fields as whole ones."""
        whole = None
        for domains in (self.whole(problem.mean),) if self.tiles is None else self._groups(self.tiles, problem):
            whole = self._insert(whole, solve(domains), domains, problem.mean)
        assert whole is not None
        return whole

    def _insert(self, whole: Any, part: Any, domains: Domains, like: Tensor) -> Any:
        if not isinstance(part, Tensor):
            pairs = zip(whole or itertools.repeat(None), part or (), strict=False)
            return part and type(part)(*[self._insert(*pair, domains, like) for pair in pairs])
        if self.tiles is None:
            return part.unsqueeze(1) if part.ndim == 1 else part
        if whole is None:
            whole = part.new_zeros(
                len(like), *((self.count,) if part.ndim == 1 else (*part.shape[1:-1], like.shape[1]))
            )
        if part.ndim == 1:
            whole[domains.experiments, domains.regions] = part
        else:
            self.tiles.paste(whole, part, domains.experiments, domains.regions)
        return whole

    def spread_out(self, values: Tensor) -> Tensor:
        """[batch, region] as a field [batch, state], or one that broadcasts as such."""
        return values if self.tiles is None else self.tiles.spread_out(values)

    def means(self, field: Tensor) -> Tensor:
        """A field [batch, state] as [batch, region]."""
        if self.tiles is None or self.count == 1:
            return field.mean(1, keepdim=True)
        return field[:, self.tiles.variables].mean(-1)
