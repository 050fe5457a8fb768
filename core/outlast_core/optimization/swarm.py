"""Population searches by pymoo: particle swarm for the least cost, NSGA-II for a front."""

from collections.abc import Callable
from typing import Any

import numpy as np

from outlast_core.arrays import Array
from outlast_core.optimization.appraisal import Appraisal, Landscape, best_of
from outlast_core.optimization.sqp import descend

_NEARBY = 0.08  # of each variable's range
_SMALLEST_PF = 1e-9


def pso(landscape: Landscape, start: Array, rng: np.random.Generator, *, wide: bool) -> Appraisal:
    """Over the whole space if `wide`, else around `start`; then on to discrete neighbours."""
    from pymoo.algorithms.soo.nonconvex.pso import PSO

    space = landscape.task.space
    reach = np.where(space.discrete | wide, 1, _NEARBY)
    lower, upper = np.maximum(start - reach, 0), np.minimum(start + reach, 1)
    swarm = lower + (upper - lower) * space.latin_hypercube(10 + 3 * len(space), rng)
    swarm[0] = start
    generations = (10 + 5 * len(space)) if wide else (8 + 3 * len(space))
    algorithm = PSO(pop_size=len(swarm), sampling=swarm)
    seen = _evolve(landscape, algorithm, lambda a: [a.cost], (lower, upper), generations, rng)
    return _by_neighbours(landscape, best_of(seen), landscape)


def mixed(landscape: Landscape, start: Array, rng: np.random.Generator, *, wide: bool) -> Appraisal:
    """A swarm finds the region, and SQP the continuous variables for each set of discrete ones."""
    if wide:
        start = pso(landscape, start, rng, wide=True).point
    return _by_neighbours(landscape, descend(landscape, start), lambda x: descend(landscape, x, 12))


def exhaustive(
    landscape: Landscape, start: Array, rng: np.random.Generator, *, wide: bool
) -> Appraisal:
    """Every combination of the discrete variables, each with SQP over the continuous ones."""
    if not wide:
        return mixed(landscape, start, rng, wide=False)
    return best_of(descend(landscape, x) for x in landscape.task.space.every_combination(start))


def nsga2(landscape: Landscape, known: list[Array], rng: np.random.Generator) -> None:
    """Explores the trade between cost and Pf; the landscape keeps what was seen."""
    from pymoo.algorithms.moo.nsga2 import NSGA2

    space = landscape.task.space
    population = space.latin_hypercube(max(24 + 4 * len(space), len(known)), rng)
    population[: len(known)] = known
    population[-1] = descend(landscape, known[0]).point  # evolution is slow to find the cheap end
    _evolve(
        landscape,
        NSGA2(pop_size=len(population), sampling=population),
        lambda a: [a.cost, np.log(max(a.pf, _SMALLEST_PF))],
        (np.zeros(len(space)), np.ones(len(space))),
        8 + 4 * len(space),
        rng,
    )


def spread_front(seen: list[Appraisal], count: int) -> list[Array]:
    """Of the designs that no other beats on both cost and Pf, some evenly spread over log Pf."""
    front: list[Appraisal] = []
    for appraisal in sorted((a for a in seen if a.feasible), key=lambda a: (a.cost, a.pf)):
        if not front or max(appraisal.pf, _SMALLEST_PF) < front[-1].pf:
            front.append(appraisal)
    if not front:
        return [best_of(seen).point] if seen else []
    logs = np.log([max(appraisal.pf, _SMALLEST_PF) for appraisal in front])
    nearest = np.abs(logs - np.linspace(logs[0], logs[-1], count)[:, None]).argmin(axis=1)
    return [front[index].point for index in np.unique(nearest)]


def _evolve(
    landscape: Landscape,
    algorithm: Any,
    objectives: Callable[[Appraisal], list[float]],
    bounds: tuple[Array, Array],
    generations: int,
    rng: np.random.Generator,
) -> list[Appraisal]:
    from pymoo.config import Config
    from pymoo.core.problem import Problem
    from pymoo.problems.static import StaticProblem

    Config.warnings["not_compiled"] = False
    seen = [landscape(algorithm.initialization.sampling[0])]
    count = len(objectives(seen[0]))
    problem = Problem(n_var=len(bounds[0]), n_obj=count, n_ieq_constr=1, xl=bounds[0], xu=bounds[1])
    algorithm.setup(problem, termination=("n_gen", generations), seed=int(rng.integers(2**31)))
    while algorithm.has_next() and (population := algorithm.ask()) is not None:
        batch = [landscape(point) for point in population.get("X")]
        values, violations = [objectives(a) for a in batch], [[a.violation] for a in batch]
        answers = StaticProblem(problem, F=np.array(values), G=np.array(violations))
        algorithm.evaluator.eval(answers, population)
        algorithm.tell(infills=population)
        seen += batch
    return seen


def _by_neighbours(
    landscape: Landscape, best: Appraisal, settle: Callable[[Array], Appraisal]
) -> Appraisal:
    while True:
        others = [settle(point) for point in landscape.task.space.neighbours(best.point)]
        better = best_of([best, *others])
        if better is best:
            return best
        best = better
