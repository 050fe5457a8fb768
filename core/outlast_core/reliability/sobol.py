"""A scrambled Sobol sequence in up to 25 dimensions. SciPy has the same, but takes longer to load
than most jobs take to run."""

from functools import lru_cache

import numpy as np

from outlast_core.arrays import Indices

BITS = 30
# After the first dimension: a primitive polynomial, as its bits, and the first direction numbers
# (Joe and Kuo, 2008).
_DIMENSIONS = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
    (67, (1, 3, 3, 9, 7, 49)),
    (91, (1, 1, 1, 15, 21, 21)),
    (97, (1, 3, 1, 13, 27, 49)),
    (103, (1, 1, 1, 15, 7, 5)),
    (109, (1, 3, 1, 15, 13, 25)),
    (115, (1, 1, 5, 5, 19, 61)),
    (131, (1, 3, 7, 11, 23, 15, 103)),
    (137, (1, 3, 7, 13, 13, 15, 69)),
    (143, (1, 1, 3, 13, 7, 35, 63)),
    (145, (1, 3, 5, 9, 1, 25, 53)),
    (157, (1, 3, 1, 13, 9, 35, 107)),
    (167, (1, 3, 1, 5, 27, 61, 31)),
)


@lru_cache(maxsize=16)
def sobol_points(dimensions: int, count: int, *, scrambled: bool = True) -> Indices:
    """(count, dimensions): whole numbers under 2**BITS, in the order of the Gray code."""
    directions = _directions()[:dimensions]
    points = np.zeros((1, dimensions), np.uint32)
    if scrambled:
        points[0], directions = _scrambled(directions)
    for direction in directions.T[: (count - 1).bit_length()]:
        points = np.vstack([points, points[::-1] ^ direction])
    return points[:count]


@lru_cache(maxsize=1)
def _directions() -> Indices:
    """(dimensions, BITS), by the recurrence of Joe and Kuo (2008)."""
    rows = [[1] * BITS]
    for polynomial, first in _DIMENSIONS:
        numbers, degree = list(first), len(first)
        while len(numbers) < BITS:
            following = numbers[-degree]
            for back in range(1, degree + 1):
                if polynomial >> (degree - back) & 1:
                    following ^= numbers[-back] << back
            numbers.append(following)
        rows.append(numbers)
    return (np.array(rows) << np.arange(BITS)[::-1]).astype(np.uint32)


def _scrambled(directions: Indices) -> tuple[Indices, Indices]:
    """A shift, and the directions under a random triangular map of their digits (Matousek, 1998).
    It is always the same one: replicates differ by shifts of their own."""
    rng, places = np.random.default_rng(0).spawn(1)[0], np.arange(BITS, dtype=np.uint32)
    shift = rng.integers(2, size=directions.shape, dtype=np.uint32) @ (1 << places)
    maps = np.tril(rng.integers(2, size=(len(directions), BITS, BITS), dtype=np.uint32), -1)
    digits = directions[:, None, :] >> places[::-1, None] & 1
    mapped = (digits + maps @ digits) & 1
    return shift, (1 << places[::-1]) @ mapped
