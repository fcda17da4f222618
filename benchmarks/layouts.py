"""The sites of the filter papers' experiments."""

import numpy as np


def square(side, size=1.0):
    """A regular grid of `side` x `side` sites on [0, size]²."""
    return np.argwhere(np.ones((side, side))) * (size / (side - 1))


def olive(side):
    """Chen's deformed grid, half as high at its ends as in the middle, and its triangles."""
    X = square(side) - 0.5
    X[:, 1] *= 1 - 2 * X[:, 0] ** 2
    index = np.arange(side * side).reshape(side, side)
    sw, se, ne, nw = (
        corner.ravel()
        for corner in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    return X, np.r_[np.c_[sw, se, ne], np.c_[sw, ne, nw]]
