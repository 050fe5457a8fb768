"""Points at which the model might be called."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Design, Indices
from outlast_core.kriging.screening import at_points
from outlast_core.model.evaluator import Evaluator
from outlast_core.model.grid import time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.parallel import slices
from outlast_core.study import Study


@dataclass(frozen=True)
class Candidate:
    """One instant of one life."""

    inputs: Inputs
    latent: Array
    node: float  # may lie between two


def points_of(evaluator: Evaluator, inputs: Inputs, latent: Array, nodes: Indices | Array) -> Array:
    """The black box's inputs in each of these lives, at its node."""
    parts = []
    for rows in slices(len(latent), inputs.block):
        shape = (rows.stop - rows.start, len(inputs.grid.times))
        values = at_points(inputs.values(latent[rows]), shape, np.arange(shape[0]), nodes[rows])
        parts.append(evaluator.points(values, shape[:1]))
    return np.concatenate(parts)


def scattered(
    evaluator: Evaluator,
    inputs: Sequence[Inputs],
    count: int,
    spread: float,
    rng: np.random.Generator,
) -> tuple[list[Candidate], Array]:
    """Random instants of lives whose standard normals are `spread` times wider, within limits."""
    candidates, points = [], []
    for each in inputs:
        latent = each.draw(-(-count // len(inputs)), rng)
        if spread != 1:
            latent = (1.7 * spread * np.tanh(latent / 1.5)).astype(latent.dtype)
        nodes = rng.integers(len(each.grid.times), size=len(latent))
        points.append(points_of(evaluator, each, latent, nodes))
        candidates += [Candidate(each, u, int(node)) for u, node in zip(latent, nodes, strict=True)]
    return candidates, np.concatenate(points)


def inputs_over_designs(study: Study, designs: Sequence[Design]) -> list[Inputs]:
    return [Inputs(study, design, time_grid(study, design)) for design in designs]
