"""The direction that both default optimisers follow. NumPy, so that a new size compiles nothing."""

import numpy as np

# How much of the running means of the gradient and of its square survives a step. Both are short,
# because the gradient changes with every plan.
MOMENTUM, MEMORY = 0.8, 0.95
# Entries below this share of the typical one move in proportion, and not at the full rate.
FLOOR = 0.5
# The share of the first step's length that is left at the end.
LAST = 0.01


class Adam:
    """Adam on gradients of unit size, so that the scale of the objective does not matter."""

    def __init__(self) -> None:
        self.count, self.mean, self.square = 0, np.zeros(()), np.zeros(())

    def __call__(self, gradient: np.ndarray, remaining: float) -> np.ndarray:
        """A step downhill, with entries of size up to about 1 at first, and a cosine decay."""
        gradient = gradient / (np.abs(gradient).max() or 1)
        gradient = gradient / (np.sqrt(np.mean(gradient**2)) or 1)
        self.count += 1
        self.mean = MOMENTUM * self.mean + (1 - MOMENTUM) * gradient
        self.square = MEMORY * self.square + (1 - MEMORY) * gradient**2
        size = np.sqrt(self.square / (1 - MEMORY**self.count)) + FLOOR
        rate = LAST + (1 - LAST) * np.sin(np.pi / 2 * remaining) ** 2
        return -rate * self.mean / size
