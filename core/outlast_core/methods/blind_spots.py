"""Calls that look for a way to fail which the surrogate has no reason to suspect.

A surrogate that has seen only one smooth branch of a response is sure of itself, and may be wrong.
A second branch cuts off a half-space, more or less; so in every direction that is thought safe,
some call should lie as far out as a half-space would have to begin in order to matter.
"""

import numpy as np

from outlast_core.arrays import Array, Indices
from outlast_core.kriging.training import Training
from outlast_core.methods.candidates import Candidate, points_of
from outlast_core.model.evaluator import Evaluator
from outlast_core.model.trial import Trial


_DIRECTIONS = 256
_LONGEST_GAP = 0.2  # of the life
_BEYOND = 1.2  # standard deviations; a call this much further out also covers nearby directions


def blind_spots(
    evaluator: Evaluator,
    training: Training,
    trial: Trial,
    radius: float,
    count: int,
    rng: np.random.Generator,
) -> list[Candidate]:
    """Up to `count` calls, in the directions least reached. `radius` is in standard deviations."""
    inputs = trial.inputs
    nodes = rng.choice(_least_visited(training, trial, count), _DIRECTIONS)
    directions = _directions(trial, nodes, rng)
    edge = (radius * directions).astype(inputs.dtype)
    worst = trial.worst(edge)
    beyond = _BEYOND if inputs.leading + len(inputs.gaussian_drivers) > 1 else 0
    far = ((radius + beyond) * directions).astype(inputs.dtype)

    axes = training.axes
    centre, edges, calls = (
        np.nan_to_num(axes.of_points(points_of(evaluator, inputs, latent, nodes)))
        for latent in (0 * edge, edge, far)
    )
    # Axes that the lives do not move along, as time and the design, play no part.
    spread = np.sqrt(np.mean((edges - centre) ** 2, axis=0))
    weights = np.divide(1, spread**2, out=np.zeros(len(axes)), where=spread > 1e-9)
    normals = (edges - centre) * weights
    length = np.maximum(((edges - centre) * normals).sum(axis=1), 1e-300)

    def reach(points: Array) -> Array:
        return ((normals @ points.T).max(axis=1) - (normals * centre).sum(axis=1)) / length

    reached = reach(np.vstack([training.points, training.failures]))
    reached[~(worst[:, -1] > 0) | (length <= 1e-300) | ~training.untried(calls)] = np.inf
    chosen: list[Candidate] = []
    while len(chosen) < count and reached[index := int(reached.argmin())] < 0.95:
        chosen.append(Candidate(inputs, far[index], int(nodes[index])))
        reached = np.maximum(reached, reach(calls[index, None]))
        reached[index] = np.inf
    return chosen


def unvisited_instant(training: Training, trial: Trial) -> int | None:
    """A node in a long stretch of the life that no call has looked at."""
    if not training.axes.temporal or training.box.trajectory:
        return None
    [node] = _least_visited(training, trial, 1).tolist()
    visited = np.append(training.points[:, -1], training.failures[:, -1]) / np.sqrt(12) + 0.5
    return node if np.abs(visited - node / (trial.nodes - 1)).min() > _LONGEST_GAP / 2 else None


def _least_visited(training: Training, trial: Trial, count: int) -> Indices:
    """The nodes furthest in time from any call, each allowing for those before it."""
    places = np.sqrt(12) * (np.linspace(0, 1, trial.nodes) - 0.5)
    visited = training.points[:, -1:] if training.axes.temporal else np.zeros((1, 1))
    apart, nodes = np.abs(places - visited).min(axis=0), []
    for _ in range(count):
        nodes.append(int(apart.argmax()))
        apart = np.minimum(apart, np.abs(places - places[nodes[-1]]))
    return np.array(nodes)


def _directions(trial: Trial, nodes: Indices, rng: np.random.Generator) -> Array:
    """Unit latent vectors that move the random variables, and each Gaussian path at one node."""
    leading, drivers = trial.inputs.leading, trial.inputs.gaussian_drivers
    unit = rng.standard_normal((_DIRECTIONS, leading + len(drivers)))
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-300)
    directions = np.zeros((_DIRECTIONS, trial.inputs.size), trial.inputs.dtype)
    directions[:, :leading] = unit[:, :leading]
    for (columns, paths), height in zip(drivers, unit[:, leading:].T, strict=True):
        directions[:, columns] = height[:, None] * paths.rows(nodes)
    return directions
