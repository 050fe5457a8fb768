"""Each input's value at the most likely failure point: section 12.2 of docs/theory.md."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from outlast_core.arrays import Array
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.updating.inputs import UpdatedInputs
from outlast_core.reliability.samplers import Sample
from outlast_core.reliability.smoothed import SampleMargins

_MOST_LIMIT_STATES, _MOST_LEADING = 10, 300
_CANDIDATES = 512  # failures, of which the likeliest is the search's start
_MOST_GRADIENT_POINTS = 4e6
_DIFFERENCE = 1e-2  # of a standard normal number
_MOST_STEPS, _PRECISION, _ON_BOUNDARY = 25, 1e-4, 0.02
# In the logarithm of the likelihood. A margin that is integrated step by step is too rough for
# `_PRECISION`, so the search also ends after so many steps on the boundary that gain nothing.
_STALL_STEPS, _STALL_CHANGE = 3, 1e-3
_STRAYED = 0.5  # by which its end may be less likely than a start that fails
_COMMON = 0.5  # with a greater Pf, the likeliest failure is no design value


class _Stalled(Exception):
    """SLSQP takes StopIteration from a callback only since SciPy 1.17."""


def design_values(g: LimitStateFunction, sample: Sample) -> dict[str, dict[str, float]]:
    """For the likeliest limit states. One whose search goes astray is left out."""
    failed = sample.worst < 0
    pf, found = sample.weights @ failed[:, :-1], {}
    for mode in np.argsort(-pf)[
        : _MOST_LIMIT_STATES * (g.inputs.leading <= _MOST_LEADING)
    ].tolist():
        if 0 < pf[mode] < _COMMON:
            failures = sample.take(np.flatnonzero(failed[:, mode])[: min(_CANDIDATES, g.block)])
            if (u := _most_likely_failure(g, mode, failures)) is not None:
                found[g.study.modes[mode]] = _values_at_failure(g, mode, u)
    return found


@dataclass(frozen=True)
class _Subspace:
    """u = origin + x @ basis. The origin holds what is not searched, such as a load's arrivals."""

    origin: Array
    basis: Array  # orthonormal rows
    start: Array


def _subspace(g: LimitStateFunction, mode: int, failures: Sample) -> _Subspace | None:
    """The leading numbers, and for each Gaussian path the direction in which the margin falls."""
    inputs, u = g.inputs, failures.u
    nodes = g.histories(u, failures.worst).worst_node[:, mode]
    searched = np.delete(np.arange(inputs.leading), inputs.auxiliary)
    searched = np.setdiff1d(searched, inputs.detection_columns)  # they act only by jumps
    squares = np.square(u[:, searched]).sum(axis=1)
    for columns, paths in inputs.gaussian_drivers:
        squares += (u[:, columns] * paths.rows(nodes)).sum(axis=1) ** 2
    start = u[squares.argmin()]
    origin, basis = start.copy(), list(np.eye(inputs.leading, inputs.size)[searched])
    origin[searched] = 0
    for columns, _ in inputs.gaussian_drivers:
        numbers = np.arange(inputs.size)[columns]
        if len(numbers) * g.nodes > _MOST_GRADIENT_POINTS:
            return None
        moved = np.tile(start, (len(numbers) + 1, 1))
        moved[np.arange(len(numbers)) + 1, numbers] += _DIFFERENCE
        margins = SampleMargins.of(g, moved, None).least[:, mode, 0]
        direction, origin[columns] = np.zeros(inputs.size), 0
        direction[columns] = margins[1:] - margins[0]
        basis += [direction / np.linalg.norm(direction)] if direction.any() else []
    return _Subspace(origin, np.array(basis), np.array(basis) @ start) if basis else None


def _most_likely_failure(g: LimitStateFunction, mode: int, failures: Sample) -> Array | None:
    """Eq. 12.4, by sequential quadratic programming."""
    from scipy.optimize import minimize  # slow to import, and not every job needs it

    if (space := _subspace(g, mode, failures)) is None:
        return None

    def place(x: Array) -> Array:
        return (space.origin + x @ space.basis).astype(g.inputs.dtype)

    @lru_cache(maxsize=1)
    def linearized(packed: bytes) -> tuple[Array, Array]:
        """The objective and then the constraints, and their gradients."""
        x = np.frombuffer(packed)
        points = np.vstack([x, x + _DIFFERENCE * np.eye(len(x)), x - _DIFFERENCE * np.eye(len(x))])
        found = SampleMargins.of(g, place(points), None)
        unlikeliness = np.square(points).sum(axis=1) / 2
        if isinstance(g.inputs, UpdatedInputs):
            unlikeliness = -g.inputs.log_posterior(place(points))
        rows = np.array([unlikeliness, -found.least[:, mode, 0], found.past, -found.findings])
        up, down = np.split(rows[:, 1:], 2, axis=1)
        return rows[:, 0], (up - down) / (2 * _DIFFERENCE)

    constraints = {
        "type": "ineq",
        "fun": lambda x: linearized(x.tobytes())[0][1:],
        "jac": lambda x: linearized(x.tobytes())[1][1:],
    }
    iterates, start = [space.start], linearized(space.start.tobytes())[0]
    on_boundary: list[float] = []  # the objective at each iterate, or NaN if it is off it

    def watch(x: Array) -> None:
        values = linearized(x.tobytes())[0]
        iterates.append(x.copy())
        on_boundary.append(values[0] if _on_boundary(values) else np.nan)
        if len(on_boundary) >= _STALL_STEPS and np.ptp(on_boundary[-_STALL_STEPS:]) < _STALL_CHANGE:
            raise _Stalled

    with suppress(_Stalled):
        outcome = minimize(
            lambda x: linearized(x.tobytes())[0][0],
            space.start,
            jac=lambda x: linearized(x.tobytes())[1][0].copy(),
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": _MOST_STEPS, "ftol": _PRECISION},
            callback=watch,
        )
        iterates.append(outcome.x)
    end = linearized(iterates[-1].tobytes())[0]
    # Across a jump, such as a repair, the search may stray to a failure far less likely.
    strayed = start[1:].min() >= 0 and end[0] > start[0] + _STRAYED
    return place(iterates[-1][None]) if _on_boundary(end) and not strayed else None


def _on_boundary(values: Array) -> bool:
    """From the objective, the failure's constraint, and then those of the conditions."""
    return bool(abs(values[1]) < _ON_BOUNDARY > -values[2:].min())


def _values_at_failure(g: LimitStateFunction, mode: int, u: Array) -> dict[str, float]:
    margins = g.node_margins(u)
    node = g.grid.first_counted + int(margins.in_step[mode][0, g.grid.first_counted :].argmin())
    values = margins.values or g.inputs.values(u)
    names = [*g.study.random, *g.study.processes, *g.study.states]
    return {name: float(np.broadcast_to(values[name], (1, g.nodes))[0, node]) for name in names}
