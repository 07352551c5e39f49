"""The default step of both searches."""

import numpy as np

from jaxsbp.core.tuning import TUNING

# Kingma and Ba's rate of decay for the mean square.
SQUARE_DECAY = 0.999


class Adam:
    """Adam on normalised gradients, so that the scale of the objective does not matter."""

    def __init__(self, like: np.ndarray) -> None:
        self.count, self.mean, self.square = 0, np.zeros(like.shape), np.zeros(like.shape)

    def __call__(self, gradient: np.ndarray, remaining: float) -> np.ndarray:
        """A step downhill, whose entries decay from about 1 with the `remaining` share of steps."""
        # Dividing by the largest entry first keeps the squares from underflowing.
        gradient = gradient / (np.abs(gradient).max() or 1)
        gradient = gradient / (np.sqrt(np.mean(gradient**2)) or 1)
        self.count += 1
        self.mean += (1 - TUNING.adam_momentum) * (gradient - self.mean)
        self.square += (1 - SQUARE_DECAY) * (gradient**2 - self.square)
        mean = self.mean / (1 - TUNING.adam_momentum**self.count)
        size = np.sqrt(self.square / (1 - SQUARE_DECAY**self.count))
        return -(np.sin(np.pi / 2 * remaining) ** 2) * mean / (size + TUNING.adam_epsilon)
