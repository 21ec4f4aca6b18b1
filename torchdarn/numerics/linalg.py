"""Batched linear algebra in which a bad entry gives NaN for that entry, and never an error for the whole batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def _sanitise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    finite = matrix.abs().sum((-2, -1)).isfinite()[..., None]
    return torch.where(finite[..., None], matrix, 0), finite


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix, finite = _sanitise(matrix)
    values, vectors = torch.linalg.eigh(matrix)
    return torch.where(finite, values, torch.nan), vectors


def thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    matrix, finite = _sanitise(matrix)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    return left, torch.where(finite, values, torch.nan), right


def cholesky(matrix: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, root, torch.nan)


def solve_with_root(root: Tensor, target: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ target, for a lower triangular L."""
    half = torch.linalg.solve_triangular(root, target, upper=False)
    return torch.linalg.solve_triangular(root.mT, half, upper=True)


def solve_shifted(matrix: Tensor, shift: Tensor | float, target: Tensor) -> Tensor:
    """(matrix + shift·I)⁻¹ target, for a positive semi-definite matrix and one shift an entry."""
    shift = shift[..., None, None] if isinstance(shift, Tensor) else shift
    return solve_with_root(cholesky(matrix + shift * identity_like(matrix)), target)


class _SymmetricRoot(torch.autograd.Function):
    """The gradient of `eigh` divides by gaps between eigenvalues; that of the root divides by sums of roots."""

    @staticmethod
    def forward(context: Any, matrix: Tensor) -> Tensor:
        values, vectors = eigh(matrix)
        roots = values.clamp(min=0).sqrt()
        context.save_for_backward(roots, vectors)
        return (vectors * roots.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Tensor:
        roots, vectors = context.saved_tensors
        rotated = vectors.mT @ gradient @ vectors / (roots.unsqueeze(-1) + roots.unsqueeze(-2))
        return vectors @ rotated @ vectors.mT


def symmetric_root(matrix: Tensor) -> Tensor:
    return _SymmetricRoot.apply(matrix)


def conjugate_gradients(times: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Solve A x = target for each row, given the product with A. It synchronises once in eight iterations."""
    solution, residual, direction = torch.zeros_like(target), target, target
    square = residual.square().sum(-1, keepdim=True)
    enough = square * torch.finfo(target.dtype).eps ** 1.25
    for iteration in range(400):
        active = square > enough
        if iteration % 8 == 7 and not active.any():
            break
        product = times(direction)
        length = torch.where(active, square / (direction * product).sum(-1, keepdim=True), 0)
        solution, residual = solution + length * direction, residual - length * product
        previous, square = square, residual.square().sum(-1, keepdim=True)
        direction = residual + torch.where(active, square / previous, 0) * direction
    return solution
