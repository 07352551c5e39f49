"""The default step of both searches."""

import numpy as np

from jaxsbp.core.compilation import kernel
from jaxsbp.core.tuning import TUNING


class Adam:
    """optax's Adam on normalised gradients, so that the scale of the objective does not matter."""

    def __init__(self, like: np.ndarray) -> None:
        import optax  # Few programs need it, and it slows every start.

        adam = optax.scale_by_adam(b1=TUNING.adam_momentum, eps=TUNING.adam_epsilon)
        self.update, self.state = kernel()(adam.update), kernel()(adam.init)(like)

    def __call__(self, gradient: np.ndarray, remaining: float) -> np.ndarray:
        """A step downhill, whose entries decay from about 1 with the `remaining` share of steps."""
        # Dividing by the largest entry first keeps the squares from underflowing.
        gradient = gradient / (np.abs(gradient).max() or 1)
        gradient = gradient / (np.sqrt(np.mean(gradient**2)) or 1)
        direction, self.state = self.update(gradient, self.state)
        return -(np.sin(np.pi / 2 * remaining) ** 2) * np.asarray(direction)
