"""Covariances, each kept in the smallest form that holds it. The batch axis has length 1 when it is shared."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.numerics import linalg
from torchdarn.numerics.inputs import Array, as_tensor


def take(tensor: Tensor, rows: Tensor) -> Tensor:
    """The rows of a tensor whose batch axis may be shared."""
    return tensor if len(tensor) == 1 else tensor[rows]


def against(factor: Tensor, vectors: Tensor) -> Tensor:
    """`factor` [batch, size], shaped to broadcast against `vectors` [batch, ..., size]."""
    for _ in range(vectors.ndim - 2):
        factor = factor.unsqueeze(1)
    return factor


def times_symmetric(vectors: Tensor, matrix: Tensor) -> Tensor:
    """`matrix` [batch, size, size] applied to `vectors` [batch, ..., size]."""
    return (vectors.reshape(len(vectors), -1, vectors.shape[-1]) @ matrix).reshape(vectors.shape)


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

    @abstractmethod
    def take(self, rows: Tensor) -> "Covariance": ...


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

    def take(self, rows: Tensor) -> "Diagonal":
        return Diagonal(take(self.variances, rows), take(self.roots, rows))


@dataclass
class Dense(Covariance):
    matrix: Tensor  # [batch, size, size]
    root: Tensor | None = None  # found at its first use

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def times(self, vectors: Tensor) -> Tensor:
        return times_symmetric(vectors, self.matrix)

    def root_times(self, vectors: Tensor) -> Tensor:
        if self.root is None:
            self.root = linalg.symmetric_root(self.matrix)
        return times_symmetric(vectors, self.root)

    def take(self, rows: Tensor) -> "Dense":
        if len(self.matrix) == 1:  # itself, so that its root is found only once
            return self
        return Dense(self.matrix[rows], None if self.root is None else self.root[rows])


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
    return (tensor + tensor.mT) / 2


def as_covariance(value: Array | Covariance, name: str, size: int, like: Tensor, definite: bool = True) -> Covariance:
    if isinstance(value, Covariance):
        return value
    tensor = check_covariance(value, name, definite).to(like)
    if tensor.ndim and len(tensor) != size:
        raise InputError(
            f"{name} must be a number or have shape [{size}] or [{size}, {size}], got {list(tensor.shape)}"
        )
    return Dense(tensor[None]) if tensor.ndim == 2 else Diagonal.of(tensor.reshape(1, -1))
