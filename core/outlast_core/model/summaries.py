"""The inputs as they were understood, for the user to check."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Design
from outlast_core.context import Context, Point
from outlast_core.model.evaluator import Evaluator
from outlast_core.model.grid import TimeGrid, time_grid
from outlast_core.model.inputs import Inputs
from outlast_core.model.states.solver import Solver
from outlast_core.parallel import slices
from outlast_core.results import InputSummary
from outlast_core.study import Study
from outlast_core.study.states import decided_by_model
from outlast_core.uncertainty.blocks import block_starts
from outlast_core.uncertainty.distributions import Distribution, Marginal
from outlast_core.uncertainty.processes import (
    BlockProcess,
    FormulaProcess,
    GammaProcess,
    GaussianProcess,
    GeometricBrownianMotion,
    Process,
    PulseProcess,
)

_QUANTILES = np.array([0.05, 0.5, 0.95])
_SOBOL_EXPONENT = 16  # 65,536 points give a mean and a spread to three or four digits
_SOBOL_NUMBERS = 2**22  # over all variables, to bound the memory
# Of sample paths: they give a spread to about 1%. Of long paths, so many blocks must do.
_PAIRS, _MOST_BLOCKS = 4096, 32
_KINDS = {
    GaussianProcess: "gaussian",
    GeometricBrownianMotion: "gbm",
    FormulaProcess: "formula",
    GammaProcess: "gamma",
    PulseProcess: "pulse",
    BlockProcess: "block",
}


def input_summaries(
    study: Study, design: Design, solver: Solver | None = None
) -> dict[str, InputSummary]:
    """Processes and states are described at the end of the life, and pulses by their size. Those
    that a model drives are left out until there is a `solver` to stand in for it."""
    summaries = _variable_summaries(study, design)
    sampled = dict.fromkeys(study.states, "state")
    for name, process in study.processes.items():
        if marginal := _marginal_of(process):
            start, end = (study.time.start, study.time.end) if study.time else (0.0, 0.0)
            if isinstance(process, BlockProcess):
                end = float(block_starts(process, design, start, end)[-1])
            summaries[name] = _exact(_KINDS[type(process)], marginal.at({**design, "t": end}))
        else:
            sampled[name] = _KINDS[type(process)]
    if solver is None:
        sampled = {n: kind for n, kind in sampled.items() if n not in decided_by_model(study)}
    if sampled:
        paths = _sample_paths(
            Inputs(study, design, time_grid(study, design), solver), list(sampled), slice(-1, None)
        )
        for name, kind in sampled.items():
            summaries[name] = _sampled(kind, paths[name])
    return summaries


def call_at_means(study: Study) -> Point:
    """One call with every input at its mean; a model of single instants gets the start."""
    evaluator = Evaluator(study, Context())
    return evaluator.request(np.atleast_2d(mean_call(evaluator, study.nominal_design)))


def mean_call(evaluator: Evaluator, design: Design) -> Array:
    """The same, as the evaluator takes it."""
    study, box = evaluator.study, evaluator.box
    used = {name for formula in box.inputs.values() for name in formula.names}
    paths = [name for name in (*study.processes, *study.states) if name in used]
    if not (paths or box.trajectory):
        study = replace(
            study, processes={}, states={}, time=study.time and replace(study.time, nodes=2)
        )
    inputs = Inputs(study, design, time_grid(study, design))
    values = inputs.values(np.zeros((1, inputs.size), inputs.dtype))
    for name, summary in _variable_summaries(study, design).items():
        # The median stays where there is no mean, or where the mean is no possible value.
        if np.isfinite(summary.mean) and study.random[name].family != "discrete":
            values[name] = summary.mean
    for name, sampled in _sample_paths(inputs, paths, slice(None)).items():
        values[name] = sampled.mean(axis=0)
        if name in study.processes and (marginal := _marginal_of(study.processes[name])):
            values[name] = marginal.at({**design, "t": values["t"]}).mean
    points = evaluator.points(values, (1, len(inputs.grid.times)))[0]
    # Solvers refuse an instant that stands twice.
    return points[np.diff(inputs.grid.times, prepend=-np.inf) > 0] if box.trajectory else points[0]


def updated_summaries(
    inputs: Inputs, u: Array, weights: Array, prior: Mapping[str, InputSummary]
) -> dict[str, InputSummary]:
    """From weighted realizations. The size of a pulse is left out, since a path may show none."""
    study = inputs.study
    names = [name for name in prior if not isinstance(study.processes.get(name), PulseProcess)]
    parts: dict[str, list[Array]] = {name: [] for name in names}
    for rows in slices(len(u), inputs.block):
        values, shape = inputs.values(u[rows]), (rows.stop - rows.start, len(inputs.grid.times))
        for name in names:  # a variable that is drawn anew is given as it is at first
            parts[name].append(np.broadcast_to(values[name], shape)[:, -(name not in study.random)])
    return {
        name: _weighted(prior[name].kind, np.concatenate(parts[name]).astype(float), weights)
        for name in names
    }


def _weighted(kind: str, sample: Array, weights: Array) -> InputSummary:
    order = np.argsort(sample)[: np.isfinite(sample).sum()]
    if not len(order):
        return _sampled(kind, sample)
    x, weights = sample[order], weights[order] / weights[order].sum()
    quantiles = x[np.searchsorted(np.cumsum(weights)[:-1], _QUANTILES)].tolist()
    mean = float(weights @ x)
    return InputSummary(kind, mean, float(np.sqrt(weights @ (x - mean) ** 2)), *quantiles)


def _variable_summaries(study: Study, design: Design) -> dict[str, InputSummary]:
    """A conditional variable is described over all values of its parents, by a Sobol sample."""
    inputs = Inputs(
        replace(study, processes={}, states={}, observations={}), design, TimeGrid.at(np.zeros(1))
    )
    variables = inputs.variables
    summaries = {n: _exact(study.random[n].family, d) for n, d in variables.unconditional.items()}
    if variables.conditional:
        from scipy.stats import qmc

        exponent = min(_SOBOL_EXPONENT, int(np.log2(_SOBOL_NUMBERS / len(variables))))
        shares = qmc.Sobol(len(variables), bits=52, rng=0).random_base2(exponent)
        values = variables.from_scores(inputs.normal_scores(special.ndtri(shares)))
        for name in variables.conditional:
            kind = f"{study.random[name].family} given {', '.join(variables.parents[name])}"
            summaries[name] = _sampled(kind, np.asarray(values[name]))
    return {name: summaries[name] for name in study.random}


def _sampled(kind: str, sample: Array) -> InputSummary:
    x = sample[np.isfinite(sample)]
    moments = [x.mean(), x.std(), *np.quantile(x, _QUANTILES)] if len(x) else [0.0] * 5
    return InputSummary(kind, *map(float, moments))


def _marginal_of(process: Process) -> Marginal | None:
    if isinstance(process, GaussianProcess | BlockProcess):
        return process.marginal
    return process.size if isinstance(process, PulseProcess) else None


def _exact(kind: str, distribution: Distribution) -> InputSummary:
    quantiles = np.broadcast_to(distribution.from_normal(special.ndtri(_QUANTILES)), 3).tolist()
    return InputSummary(kind, float(distribution.mean), float(distribution.std), *quantiles)


def _sample_paths(inputs: Inputs, names: list[str], nodes: slice) -> dict[str, Array]:
    """Mirrored pairs, so that what is symmetric has its mean exactly."""
    if not names:
        return {}
    rng, instants = np.random.default_rng(0), len(inputs.grid.times)
    pairs = min(_PAIRS, _MOST_BLOCKS * inputs.block // 2)
    parts: dict[str, list[Array]] = {name: [] for name in names}
    for rows in slices(pairs, inputs.block // 2):
        u = inputs.draw(rows.stop - rows.start, rng)
        values = inputs.values(np.vstack([u, -u]))
        for name in names:
            parts[name].append(
                np.broadcast_to(values[name], (2 * len(u), instants))[:, nodes].copy()
            )
    return {name: np.vstack(paths) for name, paths in parts.items()}
