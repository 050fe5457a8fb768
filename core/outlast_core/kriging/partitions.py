"""A first guess at which calls lie on which branch of a response: eq. 5.24 of docs/theory.md.

With n points, `values` and `labels` have shape (n,), and a `covariance` (n, n). The values are
signed so that the response is the greatest of its branches.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.hyperparameters import first_guess

_SLOPE, _TREND = 0.1, 10.0  # variances of a branch's linear part and of its constant
_NUGGET = 1e-4
_LOOSE_NUGGET = 0.03  # with which a branch lets go of the points that do not suit it
_STARTS, _MOST_ROUNDS = 8, 8


class Partitions:
    def __init__(self, points: Array, values: Array, gradients: Array, fewest: int) -> None:
        """`gradients` (n, axes) are those of any fit. A branch has at least `fewest` points."""
        hyper = replace(first_guess(points.shape[1]), slope=_SLOPE)
        self._covariance = hyper.covariance(points) + _TREND
        self._values, self._fewest = values - values.mean(), fewest
        self._gradients = gradients
        # (n, n): at each point, the height of the plane that touches the fit at each.
        self._planes = points @ gradients.T + (values - np.sum(points * gradients, axis=1))

    def likeliest(self, count: int) -> Indices | None:
        """Into so many branches. None if every start leaves one with too few points."""
        rng = np.random.default_rng(0)
        starts = (self._planes[:, self._unlike(count, rng)].argmax(axis=1) for _ in range(_STARTS))
        found = [x for start in starts if (x := self._settled(start, count)) is not None]
        return min(found, key=self.score, default=None)

    def score(self, labels: Indices) -> float:
        """The negative log likelihood, but for a constant, with one variance for all branches."""
        squares, log_determinant = 0.0, 0.0
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            factor, weights = self._solved(rows, _NUGGET)
            squares += weights @ self._values[rows]
            log_determinant += 2 * np.log(factor.diagonal()).sum()
        return float(len(labels) * np.log(max(squares, 1e-300)) + log_determinant) / 2

    def _unlike(self, count: int, rng: np.random.Generator) -> list[int]:
        """Points whose gradients differ, drawn as k-means++ draws its centres."""
        gradients = self._gradients
        chosen, apart = [int(rng.integers(len(gradients)))], np.full(len(gradients), np.inf)
        while len(chosen) < count:
            own = np.square(gradients - gradients[chosen[-1]]).sum(axis=1) + 1e-300
            apart = np.minimum(apart, own)
            chosen.append(int(rng.choice(len(apart), p=apart / apart.sum())))
        return chosen

    def _settled(self, labels: Indices, count: int) -> Indices | None:
        """Each branch is fitted to its points, and each point then goes to the branch that is
        greatest there: Magnani and Boyd's (2009) algorithm, with curved pieces."""
        for _ in range(_MOST_ROUNDS):
            members = [np.flatnonzero(labels == label) for label in range(count)]
            if not all(len(rows) for rows in members):
                return None
            heights = [self._solved(x, _LOOSE_NUGGET)[1] @ self._covariance[x] for x in members]
            last, labels = labels, np.argmax(heights, axis=0)
            if np.array_equal(last, labels):
                break
        return labels if np.bincount(labels, minlength=count).min() >= self._fewest else None

    def _solved(self, rows: Indices, nugget: float) -> tuple[Array, Array]:
        """The Cholesky factor of these rows' covariance, and the weights of Kriging on them."""
        own = self._covariance[rows][:, rows] + nugget * np.eye(len(rows))
        return lapack.dposv(own, self._values[rows], lower=True)[:2]
