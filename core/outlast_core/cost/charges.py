"""The cost of failure where prices are uncertain or the system is rebuilt: eq. 4.6.

Both need each realization's own history, and not only the probability of each period. Rebuilding
follows Rackwitz (2000), but by simulation, so that what is not drawn anew may cause a next failure.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.cost.present_value import Charges, Ledger
from outlast_core.cost.repairs import paid
from outlast_core.model.grid import time_grid
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.nodes import at_points
from outlast_core.model.renewals import Rebuilding
from outlast_core.parallel import map_on_threads, slices
from outlast_core.reliability.source import Source

_TOLERANCE_SHARE = 0.6  # of the cost of failure; the error of Pf is added in quadrature
_SMALL_RISK = 0.1  # of the rest of the cost: a smaller risk need be known only as well as this
_FEWEST_REPLICATES, _SAMPLES, _PAID_SAMPLES = 12, 512, 32
_MOST_POINTS, _MOST_PAID_POINTS = 1e9, 2e5


@dataclass(frozen=True)
class Counts:
    """Each has shape (modes, periods)."""

    charged: Array  # present values
    first_failures: Array

    def over_reference(self, ledger: Ledger) -> float:
        """The charges, over what the ledger's own prices make of the same first failures."""
        reference = ledger.failure(self.first_failures.cumsum(axis=1))
        return float(self.charged.sum() / reference) if reference else 1.0


def on_charging_grid(g: LimitStateFunction) -> LimitStateFunction:
    if not g.study.cost.rebuild:
        return g
    return g.on_grid(time_grid(g.study, g.design, g.grid.intervals, rebuilding=True))


def sampled_charges(source: Source, ledger: Ledger, pf: Array, rng: np.random.Generator) -> Charges:
    """`source` is on the charging grid. The charges are scaled to `pf`, which is known better."""
    g, tolerance = source.g, _TOLERANCE_SHARE * ledger.study.analysis.tolerance
    count, most = (_PAID_SAMPLES, _MOST_PAID_POINTS) if g.margins.paid else (_SAMPLES, _MOST_POINTS)
    # Rebuilding changes when the other modes fail, so they go with the system.
    reference = np.full(len(pf), -1) if g.study.cost.rebuild else np.arange(len(pf))
    replicates: list[Counts] = []
    while True:
        for _ in range(max(_FEWEST_REPLICATES, len(replicates) // 2)):
            sample = source.near_failure(count, 0.0, rng)
            replicates.append(counts(g, ledger, sample.u, sample.weights, rng))
        charged = np.array([each.charged for each in replicates])  # (replicates, modes, periods)
        failed = np.array([each.first_failures.sum(axis=1)[reference] for each in replicates])
        seen = np.maximum(failed.mean(axis=0), 1e-300)
        by_period = charged.mean(axis=0) * (pf[reference] / seen)[:, None]
        # The error of a ratio of means, to first order.
        residuals = charged.sum(axis=2) @ (pf[reference] / seen) - failed / seen @ by_period.sum(1)
        student = special.stdtrit(len(replicates) - 1, 0.975)
        error = float(student * residuals.std(ddof=1) / np.sqrt(len(replicates)))
        enough = error <= tolerance * max(abs(by_period.sum()), _SMALL_RISK * abs(ledger.certain))
        if enough or len(replicates) * count * g.nodes > most:
            return Charges(by_period, error, enough)


def counts(
    g: LimitStateFunction, ledger: Ledger, u: Array, weights: Array, rng: np.random.Generator
) -> Counts:
    blocks = slices(len(u), g.block)
    seeds = rng.integers(2**63, size=len(blocks) + 1).tolist()
    work = [(u[rows], weights[rows], seed) for rows, seed in zip(blocks, seeds, strict=False)]
    spread = map if g.margins.paid else map_on_threads
    parts = list(spread(lambda each: _followed(g, ledger, *each), work))
    zeros = np.zeros(ledger.prices.shape)
    charged, first = (sum((part[index] for part in parts), zeros) for index in (0, 1))
    return Counts(charged, first)


def _followed(
    g: LimitStateFunction, ledger: Ledger, u: Array, weights: Array, seed: int
) -> tuple[Array, Array]:
    """Each pass finds the next failure of every realization that has been rebuilt."""
    study, periods, rng = g.study, len(ledger.ends), np.random.default_rng(seed)
    rebuild, rows = study.cost.rebuild, np.arange(len(u))
    redrawn = rebuild.redraw if rebuild else ()
    rebuilt = np.zeros((len(u), periods), bool)  # at each period's end
    scores = np.zeros((len(u), periods, len(redrawn)))
    following = np.searchsorted([x.time for x in g.grid.events], ledger.ends - _slack(ledger)) + 1
    starts = np.array([*(stretch.start for stretch in g.grid.stretches), g.nodes])
    charged, first, last = np.zeros(ledger.prices.shape), None, np.full(len(u), -1)
    while len(rows):
        renewed = _with_rebuildings(g, following, rebuilt[rows], scores[rows], redrawn)
        times, values = renewed.failure_times(
            u[rows], np.where(last < 0, 0, starts[following[last]])
        )
        period = np.maximum(np.searchsorted(ledger.ends + _slack(ledger), times), last[:, None] + 1)
        if first is None:
            first = np.array([np.bincount(p, weights, periods + 1)[:periods] for p in period.T])
        if rebuild:
            period = np.where(period <= period[:, -1:], period, periods)
        charged += _charged(g, ledger, values, times, period, weights[rows])
        again = (period[:, -1] < periods - 1) & (rebuild is not None)
        rows, last = rows[again], period[again, -1]
        rebuilt[rows, last] = True
        # Drawn for all, so that another design gives each realization the same numbers.
        scores[rows, last] = rng.standard_normal((len(u), len(redrawn)))[rows]
    assert first is not None
    return charged, first.astype(float)


def _slack(ledger: Ledger) -> float:
    return 1e-9 * ledger.study.cost.period


def _with_rebuildings(
    g: LimitStateFunction, following: Indices, rebuilt: Mask, scores: Array, names: tuple[str, ...]
) -> LimitStateFunction:
    g = g.with_meter(g.meter)
    g.inputs = copy.copy(g.inputs)
    g.inputs.rebuildings = {
        int(following[period]): Rebuilding(
            rebuilt[:, period, None], dict(zip(names, scores[:, period].T[:, :, None], strict=True))
        )
        for period in np.flatnonzero(rebuilt.any(axis=0))
    }
    return g


def _charged(
    g: LimitStateFunction,
    ledger: Ledger,
    values: Values,
    times: Array,
    period: Array,
    weights: Array,
) -> Array:
    """(modes, periods). A price takes t at the period's end, and all else at the failure."""
    study, charged = g.study, np.zeros(ledger.prices.shape)
    since_failure = np.arange(len(ledger.ends)) - period[:, :, None]
    pays = since_failure >= 0 if study.cost.cumulative else since_failure == 0
    for name, price in study.cost.failure.items():
        mode = study.modes.index(name)
        used = {key: values[key] for key in price.names - {"t"}}
        at_failure = _at_failure(g, used, np.minimum(times[:, mode], g.grid.times[-1]))
        amounts = price({**at_failure, "t": ledger.ends})
        charged[mode] = ledger.discounts * (weights @ paid(price, amounts, pays[:, mode]))
    return charged


def _at_failure(g: LimitStateFunction, values: Values, times: Array) -> Values:
    """Columns. What may jump is read at the node that failed, and the rest between nodes."""
    shape, rows = (len(times), g.nodes), np.arange(len(times))[:, None]
    after = np.searchsorted(g.grid.times, times)[:, None].clip(g.grid.first_counted, g.nodes - 1)
    step = g.grid.times[after] - g.grid.times[np.maximum(after - 1, 0)]
    early = np.clip((g.grid.times[after] - times[:, None]) / np.maximum(step, 1e-300), 0, 1)
    gradual = {n: x for n, x in values.items() if g.smooth or n == "age" or n in g.study.states}
    between = at_points(gradual, shape, rows, after - early * (step > 0))
    return {**at_points(values, shape, rows, after), **between}
