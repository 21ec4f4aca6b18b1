"""Linear totals that all members share, such as S + I + R = 1.

An update without a taper keeps them, since it only recombines the members. A factor for each variable does not, and so
what inflation adds is projected on the members' span.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdarn.analysis.localization.layout import is_adaptive
from torchdarn.numerics import linalg, statistics
from torchdarn.numerics.inputs import Setting


def _least_variance(like: Tensor) -> float:
    """Of a direction, beside the largest, that is more than rounding."""
    return torch.finfo(like.dtype).eps ** 0.7


def share_a_total(ensemble: Tensor) -> Tensor:
    """[batch]: whether the members' correlations are singular. With few members they always are."""
    batch, members, size = ensemble.shape
    if members <= size:
        return ensemble.new_ones(batch, dtype=torch.bool)
    columns = statistics.unit_columns(statistics.split(ensemble.detach().double())[1])
    correlations = columns.mT @ columns + torch.diag_embed(1.0 * (columns == 0).all(1))
    least = _least_variance(ensemble)
    return torch.linalg.cholesky_ex(correlations - least * linalg.identity_like(correlations)).info != 0


def project_on_span(changes: Tensor, anomalies: Tensor) -> Tensor:
    """The part of the `changes` in the directions of the `anomalies`, in units of each variable's spread.

    The cut is sharp: a soft one would let through some of what rounding has put in a total, and that would grow.
    """
    plain = anomalies.detach().double()
    sizes, columns = plain.norm(dim=1, keepdim=True), statistics.unit_columns(plain)
    few = anomalies.shape[1] <= anomalies.shape[2]
    values, basis = linalg.eigh(columns @ columns.mT if few else columns.mT @ columns)
    spanned = (values > _least_variance(anomalies) * values[:, -1:])[:, None]
    basis = torch.where(spanned, columns.mT @ basis * values[:, None].rsqrt() if few else basis, 0)
    return (changes / sizes.where(sizes > 0, torch.inf) @ basis @ basis.mT * sizes).to(changes.dtype)


@dataclass(frozen=True)
class Totals:
    kept: Tensor | None  # [batch]: the experiments that may have some; None if none may

    @classmethod
    def of(cls, ensemble: Tensor, localization: Setting | str) -> "Totals":
        """A learned taper is left out for their sake, if there are more members than variables."""
        untapered: Tensor | bool = is_adaptive(localization) and ensemble.shape[1] > ensemble.shape[2]
        untapered = untapered if isinstance(localization, str) else localization == 0
        if untapered is False:
            return cls(None)
        kept = share_a_total(ensemble) & untapered
        return cls(kept if kept.any() else None)

    def keep(self, changes: Tensor, anomalies: Tensor, rows: Tensor) -> Tensor:
        """The `changes` [batch, member, state] to the `anomalies` of these experiments, without any to their totals."""
        if self.kept is None:
            return changes
        return torch.where(self.kept[rows, None, None], project_on_span(changes, anomalies), changes)
