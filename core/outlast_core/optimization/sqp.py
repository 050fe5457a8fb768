"""Sequential quadratic programming by SciPy's SLSQP, over the continuous variables."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from outlast_core.arrays import Array
from outlast_core.optimization.appraisal import Appraisal, Landscape, best_of

_INSIDE = 1e-6  # constraints are aimed at from this far within, so that rounding meets them
_STARTS = 3
_PATIENCE, _STILL = 4, 5e-5  # iterations over which the cost moves by less than this part


def descend(landscape: Landscape, start: Array, steps: int = 30) -> Appraisal:
    """The best design on the way down from `start`; if none is feasible, the least violating."""
    from scipy.optimize import minimize

    first = landscape(start)
    axes = np.flatnonzero(~landscape.task.space.discrete)
    if not len(axes):
        return first
    seen = [first]

    def at(x: Array) -> Appraisal:
        point = first.point.copy()
        point[axes] = np.nan_to_num(x)
        seen.append(landscape(point))
        return seen[-1]

    @lru_cache(maxsize=2)
    def gradients(packed: bytes) -> Array:
        return landscape.gradients(at(np.frombuffer(packed)).point, axes)

    def shortfall(x: Array) -> tuple[float, Array]:
        missed = np.minimum(at(x).slack - 10 * _INSIDE, 0)
        return float(missed @ missed), 2 * missed @ gradients(x.tobytes())[1:]

    x = first.point[axes]
    # SLSQP's first step is as long as the gradient, so make that a modest part of the range.
    scale = 5 * float(np.linalg.norm(gradients(x.tobytes())[0])) or abs(first.cost) or 1.0
    inside = {
        "type": "ineq",
        "fun": lambda x: at(x).slack - _INSIDE,
        "jac": lambda x: gradients(x.tobytes())[1:],
    }

    def cheapest_from(x: Array) -> None:
        minimize(
            lambda x: (at(x).cost - first.cost) / scale,
            x,
            jac=lambda x: gradients(x.tobytes())[0] / scale,
            method="SLSQP",
            bounds=[(0, 1)] * len(axes),
            constraints=[inside] if len(first.slack) else [],
            options={"maxiter": steps, "ftol": np.clip(2e-5 * abs(first.cost) / scale, 1e-7, 1e-5)},
            callback=_stall_watch(seen),
        )

    cheapest_from(x)
    if not seen[-1].feasible:
        # It ended outside, so step back in; what it passed on the way may be far dearer.
        nearest = seen[-1] if seen[-1].violation < 0.1 else best_of(seen)
        options = {"maxiter": steps, "ftol": 1e-9}
        bounds = [(0, 1)] * len(axes)
        minimize(
            shortfall,
            nearest.point[axes],
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options | {"maxfun": steps},
        )
        if seen[-1].feasible and not nearest.feasible and nearest.violation >= 0.1:
            cheapest_from(seen[-1].point[axes])
    return best_of(seen)


def _stall_watch(seen: list[Appraisal]) -> Callable[[Array], None]:
    """On a kink, or with sampled slopes that are a little off, SLSQP would zigzag for ever."""
    iterates: list[Appraisal] = []

    def watch(_: Array) -> None:
        iterates.append(seen[-1])
        recent = iterates[-_PATIENCE:]
        if len(recent) == _PATIENCE:
            costs, violations = np.array([(a.cost, a.violation) for a in recent]).T
            flat = np.ptp(costs) < _STILL * np.abs(costs).max() and np.ptp(violations) < 5e-3
            if flat or np.ptp([a.point for a in recent], axis=0).max() < 2e-4:
                raise StopIteration

    return watch


def sqp(landscape: Landscape, start: Array, rng: np.random.Generator, *, wide: bool) -> Appraisal:
    """`wide` also starts from the best few of a spread of designs, in case of several optima."""
    found = [descend(landscape, start)]
    if wide:
        space = landscape.task.space
        spread = [landscape(point) for point in space.latin_hypercube(6 + 2 * len(space), rng)]
        for other in sorted(spread, key=lambda appraisal: appraisal.rank)[: _STARTS - 1]:
            found.append(descend(landscape, other.point))
    return best_of(found)
