"""Jointly normal values, once one of them is known: eq. 7.3 of docs/theory.md, with its answer."""

import numpy as np

from outlast_core.arrays import Array


def conditioned(
    mean: Array, covariance: Array, row: int, value: float, variance: float
) -> tuple[Array, Array]:
    """The mean (n,) and the covariance (n, n), given this value of `row`, which had `variance`."""
    gains = covariance[row] / variance
    return mean + gains * (value - mean[row]), covariance - np.outer(gains, covariance[row])
