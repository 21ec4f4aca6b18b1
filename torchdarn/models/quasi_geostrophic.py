"""A wind-driven double gyre: the 1.5-layer quasi-geostrophic ocean of Sakov and Oke (2008).

Fields are [..., y, x]. The step is linear in q = ∇²ψ - Fψ but for the tendency, so RK4 on ψ is RK4 on q.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdarn import kernels
from torchdarn.models.built_in import BuiltIn, Forecast, FreeRun, ParameterValues, forecast_step_by_step
from torchdarn.models.integrator import rk4
from torchdarn.numerics import inputs
from torchdarn.numerics.backend import Backend
from torchdarn.numerics.geometry import Geometry
from torchdarn.numerics.inputs import PerExperiment
from torchdarn.numerics.kernel_registry import with_kernel

_CHUNK_VALUES = 2**16  # on a CPU, states are stepped in chunks whose temporaries stay in the cache
_COAST = 1, 1, 1, 1


def _along_x(field: Tensor) -> Tensor:
    return field[..., 2:] - field[..., :-2]


def _along_y(field: Tensor) -> Tensor:
    return field[..., 2:, :] - field[..., :-2, :]


def laplacian(field: Tensor) -> Tensor:
    """h²∇² by five points, off the boundary."""
    total = field[..., 1:-1, 2:] + field[..., 1:-1, :-2]
    return total.add_(field[..., 2:, 1:-1]).add_(field[..., :-2, 1:-1]).sub_(field[..., 1:-1, 1:-1], alpha=4)


def jacobian(a: Tensor, b: Tensor) -> Tensor:
    """12h²(a_x b_y - a_y b_x) off the boundary, as the sum of Arakawa's (1966) three forms."""
    a_x, a_y, b_x, b_y = _along_x(a), _along_y(a), _along_x(b), _along_y(b)
    flux_x = torch.addcmul(a[..., 1:-1, :] * b_y, b[..., 1:-1, :], a_y, value=-1)
    flux_y = torch.addcmul(b[..., 1:-1] * a_x, a[..., 1:-1], b_x, value=-1)
    total = _along_x(flux_x).add_(_along_y(flux_y)).addcmul(a_x[..., 1:-1, :], b_y[..., 1:-1])
    return total.addcmul(a_y[..., 1:-1], b_x[..., 1:-1, :], value=-1)


def _sines(inner: Tensor) -> Tensor:
    """Minus the sine transform of each row. At 129 points an FFT is quicker than a matrix product."""
    return torch.fft.rfft(pad(inner, (1, inner.shape[-1] + 1))).imag[..., 1:-1]


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _coefficients(side: int, froude: float, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The eigenvalues of (∇² - F)⁻¹ with the scale of the sine transforms, and the wind's curl at each y."""
    cells = side - 1
    places = torch.arange(1, cells, dtype=torch.float64, device=device)
    values = -(2 * cells * (places * (math.pi / 2 / cells)).sin()).square()
    wind = -2 * math.pi * (places[:, None] * (2 * math.pi / cells)).sin()
    return [part.to(dtype) for part in ((2 / cells) ** 2 / (values[:, None] + values - froude), wind)]


class QuasiGeostrophic(BuiltIn):
    """q_t = -ψ_x - ε(ψ_x q_y - ψ_y q_x) - ν∇⁶ψ - 2π sin(2πy), q = ∇²ψ - Fψ, on the unit square, by RK4.

    The state is ψ at `side` × `side` points, x running fastest. A step sets it to 0 on the boundary. Distances are in
    grid points. A twin experiment starts from states of a long free run.

    Args:
        side: below about 33 the flow is not chaotic.
        friction, froude, rossby: ν, F and ε.

    >>> QuasiGeostrophic(side=17)(torch.zeros(2, 289)).shape
    torch.Size([2, 289])
    """

    _name, _parameters, _spin_up = "quasi_geostrophic", ("friction",), 0
    _free_run = FreeRun(dropped=3500.0, gap=50.0, states=400)

    def __init__(
        self,
        side: int = 129,
        friction: PerExperiment = 2e-12,
        froude: float = 1600.0,
        rossby: float = 1e-5,
        dt: float = 1.25,
    ) -> None:
        self.side = int(inputs.count(side, "side", 5, 2**20))
        super().__init__(self.side**2, dt)
        self.friction = inputs.setting(friction, "friction", low_allowed=True)
        self.froude = float(inputs.setting(froude, "froude", low_allowed=True))
        self.rossby = float(inputs.setting(rossby, "rossby", low_allowed=True))

    def _step_fields(self, fields: Tensor, friction: Tensor) -> Tensor:
        inverse, wind = _coefficients(self.side, self.froude, fields.dtype, fields.device)
        cells = self.side - 1

        def tendency(inner: Tensor, time: float) -> Tensor:
            stream = pad(inner, _COAST)
            vorticity = pad(laplacian(stream), _COAST)
            change = torch.addcmul(wind, laplacian(pad(laplacian(vorticity), _COAST)), friction * -float(cells**6))
            change.sub_(jacobian(stream, vorticity), alpha=self.rossby * cells**4 / 12)
            change.sub_(_along_x(stream[..., 1:-1, :]), alpha=cells / 2)
            return _sines(_sines(_sines(_sines(change).mT) * inverse).mT)

        return pad(rk4(tendency, fields[:, 1:-1, 1:-1], 0.0, self.dt), _COAST)

    def _step(self, states: Tensor, values: ParameterValues) -> Tensor:
        fields = states.reshape(-1, self.side, self.side)
        friction = torch.as_tensor(values["friction"], dtype=states.dtype, device=states.device)
        friction = friction.expand(states.shape[:-1]).reshape(-1, 1, 1)
        length = max(1, _CHUNK_VALUES // self.size if states.is_cpu else len(fields))
        chunks = zip(fields.split(length), friction.split(length), strict=True)
        return torch.cat([self._step_fields(*chunk) for chunk in chunks]).reshape(states.shape)

    def _first_states(self, offsets: Tensor) -> Tensor:
        return 1e-3 * offsets  # all but at rest, from which only rounding would break the symmetry of the gyres

    def _geometry(self) -> Geometry:
        return Geometry(np.stack(np.divmod(np.arange(self.size), self.side)[::-1], axis=1))

    def _fast_forecast(self, ensemble: Tensor, values: dict[str, Tensor], steps: int, backend: Backend) -> Forecast:
        return backend.run(forecast, self, ensemble, values, steps)


@with_kernel(lambda: kernels.models.quasi_geostrophic.forecast)
def forecast(model: QuasiGeostrophic, ensemble: Tensor, values: dict[str, Tensor], steps: int) -> Forecast:
    return forecast_step_by_step(model, ensemble, values, steps)
