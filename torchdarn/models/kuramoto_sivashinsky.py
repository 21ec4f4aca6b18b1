"""Kuramoto-Sivashinsky: u_t = -u u_x - u_xx - u_xxxx on a periodic domain.

Spectral in space, and ETDRK4 in time (Cox and Matthews 2002), with its coefficients by a contour integral (Kassam and
Trefethen 2005).
"""

import math

import torch
from torch import Tensor

from torchdarn.models.base import Model


class KuramotoSivashinsky(Model):
    def __init__(self, size: int, length: float, dt: float, like: Tensor) -> None:
        self.size, self.dt = size, dt
        options = {"dtype": torch.float64, "device": like.device}
        wavenumbers = torch.arange(size // 2 + 1, **options) * (2 * math.pi / length)  # type: ignore[call-overload]
        growth = dt * (wavenumbers**2 - wavenumbers**4)
        circle = (1j * math.pi / 32 * (torch.arange(32, **options) + 0.5)).exp()  # type: ignore[call-overload]
        z = growth[:, None] + circle
        integrands = (
            ((z / 2).exp() - 1) / z,
            (-4 - z + z.exp() * (4 - 3 * z + z**2)) / z**3,
            (2 + z + z.exp() * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + z.exp() * (4 - z)) / z**3,
        )
        self.weights = [(dt * integrand.mean(-1).real).to(like) for integrand in integrands]
        self.decay, self.half_decay = growth.exp().to(like), (growth / 2).exp().to(like)
        self.derivative = 1j * wavenumbers.to(like)
        if size % 2 == 0:
            self.derivative[-1] = 0  # the shortest wave has no real derivative

    def _advection(self, spectrum: Tensor) -> Tensor:
        return -0.5 * self.derivative * torch.fft.rfft(torch.fft.irfft(spectrum, self.size).square())

    def step(self, states: Tensor, time: float, rows: Tensor) -> Tensor:
        half, opening, middle, closing = self.weights
        spectrum = torch.fft.rfft(states)
        first = self._advection(spectrum)
        midpoint = self.half_decay * spectrum + half * first
        second = self._advection(midpoint)
        third = self._advection(self.half_decay * spectrum + half * second)
        fourth = self._advection(self.half_decay * midpoint + half * (2 * third - first))
        spectrum = self.decay * spectrum + opening * first + 2 * middle * (second + third) + closing * fourth
        return torch.fft.irfft(spectrum, self.size)
