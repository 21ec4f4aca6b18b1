"""Kuramoto-Sivashinsky: spectral in space, and ETDRK4 in time (Cox and Matthews 2002)."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torchdarn.models.built_in import BuiltIn, ParameterValues
from torchdarn.numerics import inputs


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _coefficients(size: int, length: float, dt: float, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """The derivative, the decay over a whole and a half step, and four weights (Kassam and Trefethen 2005)."""
    wavenumbers = torch.arange(size // 2 + 1, dtype=torch.float64, device=device) * (2 * math.pi / length)
    growth = dt * (wavenumbers**2 - wavenumbers**4)
    z = growth[:, None] + (1j * math.pi / 32 * (torch.arange(32, dtype=torch.float64, device=device) + 0.5)).exp()
    integrands = (
        ((z / 2).exp() - 1) / z,
        (-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3,
        (2 + z + z.exp() * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3,
    )
    derivative = 1j * wavenumbers.to(dtype)
    if size % 2 == 0:
        derivative[-1] = 0  # the shortest wave has no real derivative
    real = growth.exp(), (growth / 2).exp(), *(dt * integrand.mean(-1).real for integrand in integrands)
    return [derivative, *(part.to(dtype) for part in real)]


class KuramotoSivashinsky(BuiltIn):
    """u_t = -u u_x - u_xx - u_xxxx at `size` points of a periodic domain of this `length`."""

    _name = "kuramoto_sivashinsky"

    def __init__(self, size: int = 128, length: float = 32 * math.pi, dt: float = 0.5) -> None:
        super().__init__(size, dt, smallest=4)
        self.length = float(inputs.setting(length, "length"))

    def _step(self, states: Tensor, values: ParameterValues) -> Tensor:
        coefficients = _coefficients(self.size, self.length, self.dt, states.dtype, states.device)
        derivative, decay, half_decay, half, opening, middle, closing = coefficients

        def advection(spectrum: Tensor) -> Tensor:
            return -0.5 * derivative * torch.fft.rfft(torch.fft.irfft(spectrum, self.size).square())

        spectrum = torch.fft.rfft(states)
        first = advection(spectrum)
        midpoint = half_decay * spectrum + half * first
        second = advection(midpoint)
        third = advection(half_decay * spectrum + half * second)
        fourth = advection(half_decay * midpoint + half * (2 * third - first))
        spectrum = decay * spectrum + opening * first + 2 * middle * (second + third) + closing * fourth
        return torch.fft.irfft(spectrum, self.size)

    def _first_states(self, offsets: Tensor) -> Tensor:
        return offsets - offsets.mean(-1, keepdim=True)  # the equation conserves the mean
