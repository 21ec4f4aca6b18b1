"""A damped, driven pendulum, seen by two sensors. Run in this folder:

    torchdarn filter=guarded_map model=custom model.function=pendulum.tendency model.kind=ode model.dt=0.1 \
      model.noise=1e-5 model.variables=[angle,rate] initial.mean=[0,0] initial.variance=1 \
      observation=custom observation.function=pendulum.observe observation.file=readings.csv \
      observation.step_length=0.1 observation.variance=0.0025

readings.csv is synthetic: this model from an angle of 1 and a rate of -0.5, with noise of deviation 0.05.
"""

import numpy as np


def tendency(state, t):
    angle, rate = state[..., 0], state[..., 1]
    return np.stack([rate, -np.sin(angle) - 0.2 * rate + 0.4 * np.cos(0.7 * t)], axis=-1)


def observe(state):
    """The bob's sideways position, and the drag on it."""
    angle, rate = state[..., 0], state[..., 1]
    return np.stack([np.sin(angle), rate * np.abs(rate)], axis=-1)
