"""Charts of failure probability."""

from collections.abc import Sequence
from itertools import cycle
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from outlast.plots.style import (
    BAND,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    TARGET,
    label_rows,
    legend,
    plain,
    probability_axis,
)
from outlast.v1.result_pb2 import Reliability, Result
from outlast.v1.study_pb2 import Study

_MOST_CURVES = 10
_MOST_MODES = 30
_MOST_INPUTS = 12


def pf(axes: Axes, result: Result, study: Study) -> None:
    system, targets = result.system, _system_targets(result, per_period=False)
    probability_axis(
        axes.yaxis, [*system.cumulative, *system.cumulative_upper, *system.instantaneous], targets
    )
    _over_time(axes, result, system.cumulative, system.instantaneous)
    if system.cumulative_upper:
        axes.fill_between(
            result.times, system.cumulative_lower, system.cumulative_upper, label="95%", **BAND
        )
    for target in targets:
        axes.axhline(target, label="Target", **TARGET)
    axes.set_ylabel("Probability of failure, Pf")
    legend(axes)


def beta(axes: Axes, result: Result, study: Study) -> None:
    system = result.system
    _over_time(axes, result, _betas(system.cumulative), _betas(system.instantaneous))
    targets = _betas(_system_targets(result, per_period=False))
    shown = np.array(
        [*_betas([*system.cumulative, *system.cumulative_upper, *system.instantaneous]), *targets]
    )
    low = np.nanmin(shown)
    high = max([min(np.nanmax(shown), low + 5), *targets])
    margin = max(0.1, 0.06 * (high - low))
    axes.set_ylim(low - margin, high + margin)
    if system.cumulative_upper:
        upper = np.nan_to_num(_betas(system.cumulative_lower), nan=high + margin)
        axes.fill_between(result.times, _betas(system.cumulative_upper), upper, label="95%", **BAND)
    for target in targets:
        axes.axhline(target, label="Target", **TARGET)
    axes.set_ylabel("Reliability index, β")
    legend(axes)


def hazard(axes: Axes, result: Result, study: Study) -> None:
    edges = np.array([result.times[0], *result.period_ends])
    widths = np.diff(edges)
    axes.bar(edges[1:] - widths / 2, result.system.hazard, 0.7 * widths, color=SKY)
    for target in _system_targets(result, per_period=True):
        axes.axhline(target, label="Target", **TARGET)
        legend(axes)
    axes.set(xlabel="Time, t", ylabel="Pf in the period", xlim=(edges[0], edges[-1]))
    axes.grid(False, axis="x")


def mode_rows(result: Result) -> list[tuple[str, Reliability]]:
    """The likeliest limit states, and the system if it is more than one of them."""
    ranked = _ranked(result)[:_MOST_MODES]
    return ranked if len(ranked) == 1 else [*ranked, ("System", result.system)]


def modes(axes: Axes, result: Result, study: Study) -> None:
    rows = mode_rows(result)
    targets = {
        row: mode.target.max_pf
        for row, (_, mode) in enumerate(rows)
        if mode.HasField("target") and not mode.target.per_period
    }
    shown = [value for _, mode in rows for value in (mode.pf, mode.pf_lower, mode.pf_upper)]
    low = probability_axis(axes.xaxis, shown, targets.values())
    for row, (_, mode) in enumerate(rows):
        first = row == 0
        if mode.pf_upper > low:
            ends = [max(mode.pf_lower, low), mode.pf_upper]
            axes.plot(
                ends,
                [row, row],
                color=SKY,
                lw=3,
                solid_capstyle="butt",
                label="95% interval" * first,
            )
        # An arrowhead at the edge stands for a probability that is zero or off the scale.
        marker = "o" if mode.pf > low else "<"
        axes.plot(
            max(mode.pf, low),
            row,
            marker,
            color=BLUE,
            clip_on=False,
            zorder=3,
            label="Estimate" * first,
        )
    if targets:
        axes.plot(
            list(targets.values()), list(targets), "|", color=RED, ms=11, mew=1.6, label="Target"
        )
    label_rows(axes, [plain(name) for name, _ in rows])
    axes.set_xlabel("Probability of failure, Pf")
    legend(axes)


def pf_by_mode(axes: Axes, result: Result, study: Study) -> None:
    ranked = [(name, mode) for name, mode in _ranked(result) if any(mode.cumulative)][:_MOST_CURVES]
    colours = (BLUE, GREEN, PURPLE, INK, SKY, ORANGE)
    dashes = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
    targets = set()
    for (name, mode), colour, dash in zip(ranked, cycle(colours), cycle(dashes)):
        axes.plot(result.times, _or_gap(mode.cumulative), color=colour, ls=dash, label=plain(name))
        if mode.HasField("target") and not mode.target.per_period:
            targets.add(mode.target.max_pf)
    for index, target in enumerate(targets):
        axes.axhline(target, label="Target" * (index == 0), **TARGET)
    probability_axis(axes.yaxis, [pf for _, mode in ranked for pf in mode.cumulative], targets)
    axes.set(xlabel="Time, t", ylabel="Pf up to t")
    axes.margins(x=0)
    axes.legend(loc="upper left", bbox_to_anchor=(1.02, 1), handlelength=2.4)


def leading_inputs(result: Result) -> list[tuple[str, float]]:
    ranked = sorted(result.importance.items(), key=lambda item: (-item[1], item[0]))
    if len(ranked) <= _MOST_INPUTS + 1:
        return ranked
    rest = ranked[_MOST_INPUTS:]
    return [*ranked[:_MOST_INPUTS], (f"{len(rest)} others", sum(share for _, share in rest))]


def importance(axes: Axes, result: Result, study: Study) -> None:
    names, shares = zip(*leading_inputs(result), strict=True)
    colours = [BLUE if name in result.importance else GREY for name in names]
    bars = axes.barh(range(len(names)), shares, 0.62, color=colours)
    axes.bar_label(bars, [f"{share:.1%}" for share in shares], padding=3)
    label_rows(axes, [plain(name) for name in names])
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="Importance to system failure", xlim=(0, 1.1 * max(shares)))


def convergence(axes: Axes, result: Result, study: Study) -> None:
    steps = result.history
    calls = [step.model_calls for step in steps]
    estimates = [step.pf for step in steps]
    axes.plot(calls, _or_gap(estimates), "o-", color=BLUE, ms=2.5, label="Estimate")
    if bounded := [step for step in steps if step.HasField("pf_upper")]:
        at, lower, upper = np.array([(s.model_calls, s.pf_lower, s.pf_upper) for s in bounded]).T
        axes.fill_between(at, lower, upper, label="Surrogate error", **BAND)
    # The first intervals may span everything, and would flatten the rest.
    later = [end for step in bounded[len(bounded) // 3 :] for end in (step.pf_lower, step.pf_upper)]
    probability_axis(axes.yaxis, [*estimates, *later])
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel="Model calls", ylabel="System Pf")
    axes.margins(x=0.01)
    legend(axes)


def _over_time(
    axes: Axes, result: Result, cumulative: Sequence[float], instantaneous: Sequence[float]
) -> None:
    gaps = _or_gap if axes.get_yscale() == "log" else list
    marker = "o" if len(result.times) <= 12 else ""
    axes.plot(result.times, gaps(cumulative), color=BLUE, marker=marker, label="Up to t", zorder=3)
    if any(result.system.instantaneous):
        axes.plot(
            result.times, gaps(instantaneous), color=GREY, linewidth=0.6, label="At t", zorder=4
        )
    axes.set_xlabel("Time, t")
    axes.margins(x=0)


def _system_targets(result: Result, *, per_period: bool) -> list[float]:
    """The strictest, if any. A lone limit state is the system, so its target counts too."""
    alike = [
        result.system,
        *(result.limit_states.values() if len(result.limit_states) == 1 else ()),
    ]
    targets = [mode.target for mode in alike if mode.HasField("target")]
    return sorted(target.max_pf for target in targets if target.per_period == per_period)[:1]


def _ranked(result: Result) -> list[tuple[str, Reliability]]:
    return sorted(result.limit_states.items(), key=lambda item: (-item[1].pf, item[0]))


def _or_gap(probabilities: Sequence[float]) -> list[float]:
    return [value or np.nan for value in probabilities]


def _betas(probabilities: Sequence[float]) -> list[float]:
    return [-NormalDist().inv_cdf(value) if 0 < value < 1 else np.nan for value in probabilities]
