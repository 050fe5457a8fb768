"""Weighted k-means. That of scikit-learn takes longer to load than all of a job's fits to run."""

import numpy as np

from outlast_core.arrays import Array, Indices

_ITERATIONS = 6  # the centres only steer a sampler


def cluster_labels(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """By Lloyd's iteration. A cluster that loses all its points is dropped."""
    labels = nearest_centres(points, _first_centres(points, weights, count, rng))
    for _ in range(_ITERATIONS):
        labels, before = nearest_centres(points, cluster_means(points, weights, labels)), labels
        if np.array_equal(labels, before):
            break
    return labels


def cluster_means(points: Array, weights: Array, labels: Indices) -> Array:
    """(clusters, axes)."""
    members = weights * (labels == np.flatnonzero(np.bincount(labels, weights))[:, None])
    return members @ points / members.sum(axis=1, keepdims=True)


def nearest_centres(points: Array, centres: Array) -> Indices:
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def _first_centres(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007): each is the best of a few points that are
    drawn by their squared distance from those before."""
    trials, radii = 2 + int(np.log(count)), (points**2).sum(axis=1)
    squares, odds = np.full(len(points), np.inf), weights
    chosen: list[int] = []
    while len(chosen) < count and odds.any():
        passed = np.cumsum(odds)
        levels: Array = passed[-1] * rng.random(trials if chosen else 1)
        drawn = np.searchsorted(passed[:-1], levels)
        options = np.clip(radii + radii[drawn, None] - 2 * points[drawn] @ points.T, 0, squares)
        best = (options @ weights).argmin()
        chosen.append(drawn[best])
        squares = options[best]
        odds = weights * squares
    return points[chosen]
