"""Fits the components of the importance density to failures (theory.md, section 2.2)."""

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.parallel import slices
from outlast_core.reliability.clusters import cluster_labels, cluster_means, nearest_centres
from outlast_core.reliability.importance import (
    TIME_BINS,
    Component,
    log_densities,
    reweighted,
    time_bins,
)
from outlast_core.reliability.samplers import Sample

_FIT_POINTS, _FIT_POINTS_PER_DIMENSION = 800, 40  # more would only slow the fit
# A centre in many dimensions needs many samples to count, so a few heavy ones are flattened.
_EFFECTIVE_PER_DIMENSION, _EFFECTIVE_SHARE, _FLATTENING = 6, 1 / 3, 0.8
_TEMPERING = 0.75  # a power of each component's share, so that a minor region is measured too
_EVEN_TIMING = 0.5  # as much again as this is spread over the whole life
_CLUSTER_COUNTS = (2, 4, 8, 16)
_POINTS_PER_CLUSTER = 12
_WORTHWHILE = 0.85  # the second moment with more clusters, over that with fewer
# That moment for one shifted normal on a half-space is e/2 of its lower bound, exp(-|shift|^2/2).
_HALF_SPACE_MOMENT = np.exp(1) / 2
_EXPONENTS = 700  # the range of double precision


def fit_components(
    g: LimitStateFunction, failures: Sample, mode: int, rng: np.random.Generator
) -> list[Component]:
    """Components for one mode, with weights that add up to 1."""
    most = _FIT_POINTS + _FIT_POINTS_PER_DIMENSION * g.inputs.leading
    if len(failures.weights) > most:
        failures = failures.take(rng.choice(len(failures.weights), most, replace=False))
    features, bins = _features(g, failures, mode)
    weights = failures.weights / failures.weights.sum()
    wanted = min(_EFFECTIVE_SHARE * len(weights), _EFFECTIVE_PER_DIMENSION * features.shape[1])
    while 1 / (weights @ weights) < wanted:
        weights = weights**_FLATTENING / (weights**_FLATTENING).sum()

    centres = _centres(features, weights, _cluster_count(features, weights, rng), rng)
    nearest, components = nearest_centres(features, centres), []
    width = _width(features, weights, centres)
    for index, centre in enumerate(centres):
        share = weights * (nearest == index)
        timing = np.bincount(bins, share, TIME_BINS) / max(share.sum(), 1e-300)
        timing += _EVEN_TIMING / TIME_BINS
        shift, lift = np.split(centre, [g.inputs.leading])
        components.append(Component(share.sum() ** _TEMPERING, shift, width, lift, timing))
    return reweighted(components, 1.0)


def _features(g: LimitStateFunction, sample: Sample, mode: int) -> tuple[Array, Indices]:
    """Each sample's leading numbers and paths' heights at its worst instant; and when that is."""
    u = sample.u
    features = u[:, : g.inputs.leading].astype(np.float64)
    if not g.inputs.gaussian_drivers:
        return features, np.zeros(len(u), np.intp)
    blocks = slices(len(u), g.block)
    histories = (g.histories(u[rows], sample.worst[rows]) for rows in blocks)
    nodes = np.concatenate([part.worst_node[:, mode] for part in histories])
    heights = [
        np.concatenate([(u[rows, columns] * paths.rows(nodes[rows])).sum(1) for rows in blocks])
        for columns, paths in g.inputs.gaussian_drivers
    ]
    return np.column_stack([features, *heights]), time_bins(g, nodes)


def _cluster_count(features: Array, weights: Array, rng: np.random.Generator) -> int:
    """As many as lower the estimator's variance on samples that they were not fitted to."""
    best, least = 1, _held_out_moment(features, weights, 1, rng)
    if _like_a_half_space(features, weights, least):
        return 1
    for count in _CLUSTER_COUNTS:
        if len(weights) < _POINTS_PER_CLUSTER * count:
            break
        moment = _held_out_moment(features, weights, count, rng)
        if moment < _WORTHWHILE * least:
            best, least = count, moment
    return best


def _like_a_half_space(features: Array, weights: Array, moment: float) -> bool:
    """Then more centres would gain nothing.

    Such failures spread no more than a standard normal in any direction. The largest variance of a
    sample from that reaches the edge of the Marchenko-Pastur law.
    """
    shift = weights @ features
    apart = (features - shift) * np.sqrt(weights)[:, None]
    # A Markov chain that stays where it is repeats a sample.
    distinct = np.bincount(np.unique(features.sum(axis=1), return_inverse=True)[1], weights)
    edge = (1 + np.sqrt(features.shape[1] * (distinct @ distinct))) ** 2
    compact = _WORTHWHILE * np.linalg.eigvalsh(apart.T @ apart).max(initial=0) < edge
    return bool(compact and _WORTHWHILE * moment < _HALF_SPACE_MOMENT * np.exp(-shift @ shift / 2))


def _held_out_moment(
    features: Array, weights: Array, count: int, rng: np.random.Generator
) -> float:
    """The mean over failures of the likelihood ratio, by two-fold cross-validation: eq. (2.3)."""
    if len(weights) < 2 * _POINTS_PER_CLUSTER:
        return 0.0
    halves, moment = np.array_split(np.arange(len(weights)), 2), 0.0
    for fitted, held in (halves, halves[::-1]):
        centres = _centres(features[fitted], weights[fitted], count, rng)
        width = _width(features[fitted], weights[fitted], centres)
        logs = log_densities(features[held], centres, np.full(len(centres), width))
        moment += weights[held] @ (1 / np.exp(np.clip(logs, -_EXPONENTS, _EXPONENTS)).mean(axis=1))
    return moment


def _centres(features: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """(clusters, features): each cluster's weighted mean."""
    labels: Indices = np.zeros(len(features), np.intp)
    if count > 1:
        # By the root of the weights, so that a minor region gets a cluster of its own.
        labels = cluster_labels(features, np.sqrt(weights), count, rng)
    return cluster_means(features, weights, labels)


def _width(features: Array, weights: Array, centres: Array) -> float:
    """Never below 1, which could make the weights' variance infinite."""
    apart = features - centres[nearest_centres(features, centres)]
    return float(np.sqrt(max(weights @ (apart**2).sum(axis=1) / weights.sum() / apart.shape[1], 1)))
