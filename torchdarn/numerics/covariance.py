"""Covariances, each kept in the smallest form that holds it. The batch axis has length 1 when it is shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import linalg
from torchdarn.numerics.inputs import Array, as_tensor

_DIGITS_LOST = 1e-4  # the relative error of the smallest variance, at which a symmetric root no longer serves
_PLAIN_FAULT = 1e-2  # in a matrix of correlations: no rounding explains it


def take(tensor: Tensor, rows: Tensor) -> Tensor:
    """The rows of a tensor whose batch axis may be shared."""
    return tensor if len(tensor) == 1 else tensor[rows]


def _are_all(rows: Tensor, count: int) -> bool:
    return rows.is_cpu and len(rows) == count and torch.equal(rows, torch.arange(count, device=rows.device))


def against(factor: Tensor, vectors: Tensor) -> Tensor:
    """`factor` [batch, size], shaped to broadcast against `vectors` [batch, ..., size]."""
    for _ in range(vectors.ndim - 2):
        factor = factor.unsqueeze(1)
    return factor


def times_matrix(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`vectors` [batch, ..., size] times `matrix` [batch, size, size], from the right."""
    return (vectors.reshape(len(vectors), -1, vectors.shape[-1]) @ matrix).reshape(vectors.shape)


def odd_units(variances: Tensor, ratio: float) -> Tensor:
    """The standard deviations [batch, size], if two variances differ by over the `ratio`; else 1.

    A symmetric root loses the digits of the small variables, and mixes those of unlike units. So it is taken of the
    matrix in these units.
    """
    variances = variances.detach()
    least = variances.where(variances > 0, torch.inf).amin(-1, keepdim=True)
    return torch.where((variances.amax(-1, keepdim=True) > ratio * least) & (variances > 0), variances, 1).sqrt()


class Covariance(ABC):
    @abstractmethod
    def diagonal(self) -> Tensor:
        """[batch, size], or [batch, 1] for a scalar."""

    @abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """C v for `vectors` [batch, ..., size]."""

    @abstractmethod
    def root_times(self, vectors: Tensor) -> Tensor:
        """C^½ v."""

    def block(self, one: Tensor, other: Tensor) -> Tensor:
        """[batch, ..., a, b]: the entries between the variables `one` [..., a] and the variables `other` [..., b]."""
        raise NotImplementedError

    def whole(self, size: int) -> Tensor:
        """[batch, size, size]."""
        everything = torch.arange(size, device=self.diagonal().device)
        return self.block(everything, everything)

    @abstractmethod
    def take(self, rows: Tensor) -> "Covariance": ...

    def scaled(self, factor: float) -> "Covariance":
        """For those that serve as a model noise."""
        raise NotImplementedError


@dataclass(frozen=True)
class Diagonal(Covariance):
    variances: Tensor  # [batch, size], or [batch, 1] for a scalar
    roots: Tensor

    @classmethod
    def of(cls, variances: Tensor) -> "Diagonal":
        return cls(variances, variances.sqrt())

    def diagonal(self) -> Tensor:
        return self.variances

    def times(self, vectors: Tensor) -> Tensor:
        return vectors * against(self.variances, vectors)

    def root_times(self, vectors: Tensor) -> Tensor:
        return vectors * against(self.roots, vectors)

    def block(self, one: Tensor, other: Tensor) -> Tensor:
        return self.variances[:, one % self.variances.shape[1], None] * (one[..., :, None] == other[..., None, :])

    def take(self, rows: Tensor) -> "Diagonal":
        return Diagonal(take(self.variances, rows), take(self.roots, rows))

    def scaled(self, factor: float) -> "Diagonal":
        return Diagonal(self.variances * factor, self.roots * factor**0.5)


@dataclass
class Dense(Covariance):
    matrix: Tensor  # [batch, size, size]
    root: Tensor | None = None  # S, with SᵀS the matrix; found at its first use

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def times(self, vectors: Tensor) -> Tensor:
        return times_matrix(vectors, self.matrix)

    def find_root(self) -> Tensor:
        if self.root is None:
            units = odd_units(self.diagonal(), _DIGITS_LOST / torch.finfo(self.matrix.dtype).eps)[:, None]
            self.root = linalg.symmetric_root(self.matrix / units / units.mT) * units
        return self.root

    def root_times(self, vectors: Tensor) -> Tensor:
        return times_matrix(vectors, self.find_root())

    def block(self, one: Tensor, other: Tensor) -> Tensor:
        return self.matrix[:, one[..., :, None], other[..., None, :]]

    def whole(self, size: int) -> Tensor:
        return self.matrix

    def take(self, rows: Tensor) -> "Dense":
        if len(self.matrix) == 1 or _are_all(rows, len(self.matrix)):  # no copy, and its root is found only once
            return self
        return Dense(self.matrix[rows], None if self.root is None else self.root[rows])

    def scaled(self, factor: float) -> "Dense":
        return Dense(self.matrix * factor, self.find_root() * factor**0.5)


def stack_covariances(parts: list[Covariance]) -> Covariance:
    """Those of single experiments, all dense or all diagonal, as one batch."""
    if isinstance(parts[0], Dense):
        return Dense(torch.cat([part.whole(parts[0].matrix.shape[-1]) for part in parts]))
    return Diagonal.of(torch.cat([part.diagonal() for part in parts]))


@dataclass(frozen=True)
class Climatology:
    mean: Tensor  # [batch, state]
    moments: Tensor  # the covariance [batch, state, state], or its diagonal for a large state

    def to(self, like: Tensor) -> "Climatology":
        return Climatology(self.mean.to(like), self.moments.to(like))

    def covariance(self, full: bool) -> Covariance:
        if self.moments.ndim == 2:
            return Diagonal.of(self.moments)
        return Dense(self.moments) if full else Diagonal.of(linalg.diagonal(self.moments).clamp(min=0))

    def with_parameters(self, members: Tensor) -> "Climatology":
        """Theirs is that of their first `members`, [batch, member, parameter]."""
        if (count := members.shape[-1]) == 0:
            return self
        members, moments = members.detach(), self.moments.expand(len(members), *self.moments.shape[1:])
        mean = torch.cat([self.mean.expand(len(members), -1), members.mean(1)], dim=-1)
        variances = torch.nn.functional.pad(members.var(1), (self.mean.shape[-1], 0))
        padded = torch.nn.functional.pad(moments, (0, count) * (moments.ndim - 1))
        return Climatology(mean, padded + (variances if moments.ndim == 2 else torch.diag_embed(variances)))


def _check_correlations(matrix: Tensor, name: str) -> None:
    """Refuse a plain fault among the entries in small units, which is lost in the rounding of those in large ones."""
    variances = linalg.diagonal(matrix)
    units = odd_units(variances[None], 1 / _PLAIN_FAULT)[0]
    if (units == 1).all():
        return
    known = variances > 0
    correlations = (matrix / units / units[:, None])[known][:, known]
    if (correlations - correlations.mT).abs().max() > _PLAIN_FAULT:
        raise InputError(f"{name} must be a symmetric matrix")
    if torch.linalg.cholesky_ex(correlations + _PLAIN_FAULT * linalg.identity_like(correlations)).info:
        raise InputError(f"{name} must be positive semi-definite, but the correlations of its entries are impossible")


def check_covariance(value: Array, name: str, definite: bool = True) -> Tensor:
    """A variance, a vector of variances or a symmetric matrix, positive (semi-)definite."""
    tensor = as_tensor(value, name)
    plain = tensor.detach()
    if plain.ndim > 2 or plain.numel() == 0 or (plain.ndim == 2 and plain.shape[0] != plain.shape[1]):
        raise InputError(f"{name} must be a variance, a vector of them or a square matrix, got {list(plain.shape)}")
    if plain.ndim < 2:
        if (plain <= 0 if definite else plain < 0).any():
            raise InputError(f"{name} must be {'positive' if definite else 'at least 0'}, got {plain.min().item():g}")
        return tensor
    scale = plain.abs().max()
    if (plain - plain.mT).abs().max() > 1e-5 * scale:
        raise InputError(f"{name} must be a symmetric matrix")
    if torch.linalg.cholesky_ex(plain).info:
        lowest = torch.linalg.eigvalsh(plain)[0]
        if definite or lowest < -100 * torch.finfo(plain.dtype).eps * scale * len(plain):
            wanted = "definite" if definite else "semi-definite"
            raise InputError(f"{name} must be positive {wanted}, but its smallest eigenvalue is {lowest.item():.3g}")
    _check_correlations(plain, name)
    return (tensor + tensor.mT) / 2


def lift_singular(noise: Tensor, scales: Callable[[], Tensor]) -> Tensor:
    """An R [..., sensor, sensor], or its variances, made just definite enough to be inverted, if it is not.

    An exact sensor gets a tiny share of its `scales`, and sensors that share their error a tiny share of their own.
    """
    own = noise.detach() if noise.ndim < 2 else linalg.diagonal(noise.detach())
    share = torch.finfo(noise.dtype).eps ** (2 / 3)
    floor = 0 * own if (own > 0).all() else share * scales().to(own) * (own <= 0)
    if noise.ndim < 2:
        return noise + floor if floor.any() else noise
    root, failed = torch.linalg.cholesky_ex(noise.detach())
    singular = (failed > 0) | (linalg.diagonal(root).square() < share / 100 * own).any(-1)
    return noise + torch.diag_embed((floor + share * own) * singular[..., None]) if singular.any() else noise


def as_covariance(value: Array | Covariance, name: str, size: int, like: Tensor, definite: bool = True) -> Covariance:
    if isinstance(value, Covariance):
        return value
    tensor = check_covariance(value, name, definite).to(like)
    if tensor.ndim and len(tensor) != size:
        raise InputError(
            f"{name} must be a number or have shape [{size}] or [{size}, {size}], got {list(tensor.shape)}"
        )
    return Dense(tensor[None]) if tensor.ndim == 2 else Diagonal.of(tensor.reshape(1, -1))
