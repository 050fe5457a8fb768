"""What stands in for libraries that are slow to load, against those libraries."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.cluster import KMeans

from outlast_core.reliability.clusters import cluster_labels, cluster_means
from outlast_core.reliability.sobol import BITS, sobol_points


def test_the_sobol_sequence_is_scipys():
    expected = qmc.Sobol(25, scramble=False, bits=BITS).random_base2(14)
    assert np.array_equal(sobol_points(25, 2**14, scrambled=False) / 2**BITS, expected)


def test_scrambling_leaves_one_point_in_each_cell():
    points = sobol_points(25, 256)
    assert not np.array_equal(points, sobol_points(25, 256, scrambled=False))
    assert np.all(np.sort(points >> (BITS - 8), axis=0) == np.arange(256)[:, None])
    assert len(np.unique(points[:, :2] >> (BITS - 4), axis=0)) == 256


@pytest.mark.parametrize("count", [2, 4, 16])
def test_clusters_are_as_tight_as_scikit_learns(count):
    rng, ratios = np.random.default_rng(count), []
    for seed in range(8):
        points = 3 * rng.standard_normal((6, 5))[rng.integers(6, size=400)]
        points, weights = points + rng.standard_normal(points.shape), rng.exponential(size=400)
        centres = cluster_means(points, weights, cluster_labels(points, weights, count, rng))
        inertia = weights @ np.square(points[:, None] - centres).sum(axis=2).min(axis=1)
        other = KMeans(count, n_init=1, random_state=seed).fit(points, sample_weight=weights)
        ratios.append(inertia / other.inertia_)
    assert np.median(ratios) < 1.05


def test_there_are_no_more_clusters_than_distinct_points():
    points, weights = np.repeat([[0.0, 1.0], [2.0, 3.0]], 10, axis=0), np.ones(20)
    labels = cluster_labels(points, weights, 8, np.random.default_rng(0))
    assert sorted(cluster_means(points, weights, labels).tolist()) == [[0, 1], [2, 3]]


def test_sampling_loads_neither_library():
    script = (
        "import sys; from outlast_core import api, context, study\n"
        "fields = {'random': {'x': {'distribution': 'normal', 'mean': 0, 'std': 1}},\n"
        "          'limit_state': {'g': {'fails_when': 'abs(x) > 4'}}}\n"
        "assert api.analyze(study.build(fields), context.Context(seed=1)).converged\n"
        "assert not {'scipy.stats', 'sklearn'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
