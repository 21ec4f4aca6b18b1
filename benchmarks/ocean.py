"""A step of the 129 x 129 ocean for 25 members, beside plain NumPy and SciPy"""

import numpy as np
import torch
from scipy.fft import dstn, idstn

import torchdarn as td
from benchmarks.common import median_seconds, show
from benchmarks.kernels import peak_flops
from torchdarn.numerics.backend import Backend


def shifted(field: np.ndarray, east: int = 0, north: int = 0) -> np.ndarray:
    side = field.shape[-1]
    return field[..., 1 + north : side - 1 + north, 1 + east : side - 1 + east]


def with_coast(inner: np.ndarray) -> np.ndarray:
    return np.pad(inner, [(0, 0)] * (inner.ndim - 2) + [(1, 1)] * 2)


def plain_step(
    stream: np.ndarray, friction: float = 2e-12, froude: float = 1600, rossby: float = 1e-5, dt: float = 1.25
) -> np.ndarray:
    """RK4 on q, for ψ [..., y, x] that is 0 on the boundary."""
    h = 1 / (stream.shape[-1] - 1)
    y = h * np.arange(1, stream.shape[-1] - 1)
    eigenvalues = (2 * np.cos(np.pi * y) - 2) / h**2

    def laplacian(f: np.ndarray) -> np.ndarray:
        return with_coast(shifted(f, 1) + shifted(f, -1) + shifted(f, 0, 1) + shifted(f, 0, -1) - 4 * shifted(f)) / h**2

    def inverted(q: np.ndarray) -> np.ndarray:
        spectrum = dstn(shifted(q), 1, axes=(-2, -1)) / (eigenvalues[:, None] + eigenvalues - froude)
        return with_coast(idstn(spectrum, 1, axes=(-2, -1)))

    def tendency(q: np.ndarray, psi: np.ndarray) -> np.ndarray:
        compass = (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)
        (ae, aw, an, a_s, ane, anw, ase, asw), (be, bw, bn, bs, bne, bnw, bse, bsw) = (
            [shifted(f, *way) for way in compass] for f in (psi, q)
        )
        first = (ae - aw) * (bn - bs) - (an - a_s) * (be - bw)
        second = ae * (bne - bse) - aw * (bnw - bsw) - an * (bne - bnw) + a_s * (bse - bsw)
        third = bn * (ane - anw) - bs * (ase - asw) - be * (ane - ase) + bw * (anw - asw)
        change = -(ae - aw) / (2 * h) - rossby * (first + second + third) / (12 * h**2)
        change -= friction * shifted(laplacian(laplacian(q + froude * psi)))
        return with_coast(change - 2 * np.pi * np.sin(2 * np.pi * y)[:, None])

    q = laplacian(stream) - froude * stream
    slopes = [tendency(q, stream)]
    for share in (0.5, 0.5, 1):
        ahead = q + share * dt * slopes[-1]
        slopes.append(tendency(ahead, inverted(ahead)))
    return inverted(q + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]))


def step_flops(side: int) -> float:
    """Of the kernel, for one member. A stage has four folded transforms, and about 70 operations at each point."""
    inner, half = side - 2, (side - 1) // 2
    return 4 * (4 * 2 * inner * half**2 + 70 * inner**2)


@torch.no_grad()
def main() -> None:
    model = td.QuasiGeostrophic()
    members = td.simulate(model, td.MovingSensors(), steps=1, members=25).ensemble
    fields, values = members.reshape(25, 129, 129).numpy(), {"friction": members.new_tensor([model.friction])}
    ways = {
        "NumPy and SciPy": lambda: np.stack([plain_step(field) for field in fields]),  # quicker than all at once
        "torch": lambda: model(members).numpy(),
        "kernel": lambda: model._fast_forecast(members, values, 1, Backend())[0].numpy(),
    }
    seconds, plain = {name: median_seconds(way) for name, way in ways.items()}, ways["NumPy and SciPy"]().ravel()
    lines = [
        [
            name,
            f"{1e3 * own:.1f}",
            f"{seconds['NumPy and SciPy'] / own:.1f}",
            f"{abs(ways[name]().ravel() - plain).max():.0e}",
        ]
        for name, own in seconds.items()
    ]
    show(["", "ms", "times NumPy's speed", "largest difference"], *lines)
    rate = 25 * step_flops(129) / seconds["kernel"]
    print(f"the kernel: {rate / 1e9:.1f} GFLOP/s, {rate / peak_flops():.0%} of the peak")
