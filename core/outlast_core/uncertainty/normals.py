"""Standard normal numbers in single precision, several times faster than NumPy's own."""

import numpy as np

from outlast_core.arrays import Array


def single_normals(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """By Box and Muller's transform, whose steps NumPy vectorizes. They reach to 6.7."""
    count = shape[0] * shape[1]
    pairs = (count + 1) // 2
    bits = rng.bit_generator.random_raw(pairs).view(np.int32).reshape(2, pairs)
    radius, angle = bits.astype(np.float32)
    np.abs(radius, out=radius)
    radius += 0.25
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= np.pi * 2.0**-31
    normals = np.empty((2, pairs), np.float32)
    np.cos(angle, out=normals[0])
    np.sin(angle, out=normals[1])
    normals *= radius
    return normals.reshape(-1)[:count].reshape(shape)
