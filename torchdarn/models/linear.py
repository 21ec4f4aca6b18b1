"""A linear model."""

from torch import Tensor

from torchdarn.errors import InputError
from torchdarn.models.built_in import BuiltIn, ParameterValues, any_number
from torchdarn.numerics import inputs
from torchdarn.numerics.inputs import Array, PerExperiment


class LinearModel(BuiltIn):
    """x ← M x for a given `matrix`, or else advection round a ring, one point a step, times `damping`.

    The size is by default the matrix's, or 40. Without model noise the state comes to rest.
    """

    _name, _parameters = "linear", ("damping",)

    def __init__(
        self, size: int | None = None, damping: PerExperiment = 0.98, matrix: Array | None = None, dt: float = 1.0
    ) -> None:
        self.matrix = None if matrix is None else inputs.as_tensor(matrix, "matrix")
        self.damping = any_number(damping, "damping")
        shape = (40,) if self.matrix is None else self.matrix.shape or (1,)
        super().__init__(shape[0] if size is None else size, dt)
        if self.matrix is not None and self.matrix.shape != (self.size, self.size):
            raise InputError(
                f"matrix must have shape [{self.size}, {self.size}] (the size), got {list(self.matrix.shape)}"
            )

    def _step(self, states: Tensor, values: ParameterValues) -> Tensor:
        if self.matrix is not None:
            return states @ self.matrix.to(states).mT
        damping = values["damping"]
        return (damping[..., None] if isinstance(damping, Tensor) else damping) * states.roll(1, -1)
