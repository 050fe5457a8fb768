"""Charts of the designs that an optimizer tried."""

import math
from contextlib import suppress

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import PercentFormatter
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from outlast.plots.costs import AXIS_LABEL
from outlast.plots.style import (
    BLUE,
    CHOSEN,
    GREY,
    INK,
    RED,
    label_log_axis,
    legend,
    plain,
    probability_axis,
)
from outlast.text import natural_order
from outlast.v1.result_pb2 import DesignPoint, Result
from outlast.v1.study_pb2 import Study

Array = NDArray[np.float64]

# Blues that fade as the cost rises: the map reads the same in grey, and the optimum stands out.
_SHADES = colormaps["Blues"](np.linspace(0.8, 0.1, 8))


def evaluated(result: Result) -> list[DesignPoint]:
    return [point for point in result.path if math.isfinite(point.cost)]


def path(axes: Axes, result: Result, study: Study) -> None:
    costs, feasible = _costs(result)
    numbers = np.arange(1, len(costs) + 1)
    _points(axes, numbers, costs, feasible)
    if feasible.any():
        best = np.fmin.accumulate(np.where(feasible, costs, np.nan))
        axes.step(numbers, best, where="post", color=BLUE, label="Best so far")
    _cost_axis(axes, costs)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("Design, in order of evaluation")
    legend(axes)


def cost_map(axes: Axes, result: Result, study: Study) -> None:
    names = sorted(result.design, key=natural_order)
    designs = np.array(
        [[point.design.get(name, np.nan) for name in names] for point in evaluated(result)]
    )
    chosen = np.array([result.design[name] for name in names])
    bounds = np.array(
        [_bounds(study, name, column) for name, column in zip(names, designs.T, strict=True)]
    ).T
    costs, feasible = _costs(result)
    labels = [plain(name, 24 if len(names) < 3 else 14) for name in names]
    reported = "Reported" if result.feasible else "Least violating"
    if len(names) == 1:
        _points(axes, designs[:, 0], costs, feasible)
        axes.plot(chosen, result.cost.total, label=reported, **CHOSEN)
        axes.set_xlabel(labels[0])
        _cost_axis(axes, costs)
    elif len(names) == 2:
        _contours(axes, designs, bounds, costs)
        _points(axes, designs[:, 0], designs[:, 1], feasible)
        axes.plot(*chosen, label=reported, **CHOSEN)
        axes.set(xlabel=labels[0], ylabel=labels[1], xlim=bounds[:, 0], ylim=bounds[:, 1])
        axes.locator_params(nbins=5)
    else:
        _profiles(axes, _unit(designs, bounds), costs, feasible)
        axes.plot(_unit(chosen, bounds), "o-", color=RED, label=reported, zorder=5)
        slanted = sum(map(len, labels)) > 60
        axes.set_xticks(
            range(len(names)), labels, rotation=40 * slanted, ha="right" if slanted else "center"
        )
        axes.set_yticks([0, 0.5, 1], ["Lower", "", "Upper"])
        axes.set(xlabel="Design variable", ylabel="Place between its bounds", ylim=(-0.04, 1.04))
    legend(axes)


def front(axes: Axes, result: Result, study: Study) -> None:
    pfs, costs = np.array(sorted((point.pf, point.cost) for point in result.front)).T
    low = probability_axis(axes.xaxis, [*pfs, result.system.pf] if pfs.any() else [1e-9])
    axes.plot(pfs.clip(low), costs, "o-", color=BLUE, linewidth=0.8, label="Front", clip_on=False)
    axes.plot(max(result.system.pf, low), result.cost.total, label="Reported", **CHOSEN)
    axes.set(xlabel="System probability of failure, Pf", ylabel=AXIS_LABEL)
    legend(axes)


def sweep(axes: Axes, result: Result, study: Study) -> None:
    rates, costs, feasible = np.array(
        sorted((one.discount_rate, one.optimum.cost, one.optimum.feasible) for one in result.sweep)
    ).T
    axes.plot(rates, costs, color=BLUE)
    _points(axes, rates, costs, feasible > 0)
    if not feasible.all():
        legend(axes)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="Discount rate per period", ylabel="Cost of the optimum")


def _costs(result: Result) -> tuple[Array, NDArray[np.bool_]]:
    points = evaluated(result)
    return np.array([p.cost for p in points]), np.array([p.feasible for p in points])


def _points(axes: Axes, x: NDArray[np.number], y: Array, feasible: NDArray[np.bool_]) -> None:
    size = 3.5 if len(x) < 100 else 2
    for which, marker, colour, label in (
        (feasible, "o", INK, "Evaluated" if feasible.all() else "Feasible"),
        (~feasible, "x", GREY, "Infeasible"),
    ):
        if which.any():
            axes.plot(
                x[which],
                y[which],
                marker,
                color=colour,
                ms=size,
                mew=0.7,
                label=label,
                clip_on=False,
                zorder=3,
            )


def _cost_axis(axes: Axes, costs: Array) -> None:
    if costs.min() > 0 and costs.max() > 8 * costs.min():
        axes.set_yscale("log")
        label_log_axis(axes.yaxis, costs.max() / costs.min())
    axes.set_ylabel(AXIS_LABEL)


def _bounds(study: Study, name: str, tried: Array) -> tuple[float, float]:
    variable = study.design.get(name)
    ends = [*variable.choices] or [variable.lower, variable.upper] if variable else []
    low, high = np.nanmin([*ends, *tried]), np.nanmax([*ends, *tried])
    return (low, high) if low < high else (low - (abs(low) or 1) / 10, high + (abs(low) or 1) / 10)


def _unit(designs: Array, bounds: Array) -> Array:
    return (designs - bounds[0]) / (bounds[1] - bounds[0])


def _shading(axes: Axes, costs: Array) -> tuple[Array, ScalarMappable]:
    """Bands that widen away from the least cost, where the detail matters, and their colour bar."""
    low, span = costs.min(), np.ptp(costs) or abs(costs[0]) or 1.0
    first = np.clip(np.quantile(costs, 0.25) - low, span / 200, span / len(_SHADES))
    digits = 1 - math.floor(math.log10(first))
    step = 10.0**-digits
    levels = np.unique((low + np.geomspace(first, span + step, len(_SHADES))).round(digits))
    levels = np.array([math.floor(low / step) * step, *levels])
    shades = ScalarMappable(BoundaryNorm(levels, len(_SHADES)), ListedColormap(_SHADES))
    bar = axes.figure.colorbar(shades, ax=axes, aspect=25, pad=0.04)
    bar.set_ticks(
        list(levels),
        labels=[f"{x:.{max(0, digits)}f}" if abs(digits) < 6 else f"{x:.5g}" for x in levels],
    )
    bar.set_label(AXIS_LABEL)
    bar.outline.set_visible(False)
    return levels, shades


def _contours(axes: Axes, designs: Array, bounds: Array, costs: Array) -> None:
    levels, shades = _shading(axes, costs)
    unit, distinct = np.unique(_unit(designs, bounds).round(6), axis=0, return_index=True)
    x, y = designs[distinct].T
    axes.grid(False)
    # Designs that all lie on one line cannot be triangulated; their points are still shown.
    with suppress(RuntimeError, ValueError):
        mesh = Triangulation(x, y, Triangulation(unit[:, 0], unit[:, 1]).triangles)
        axes.tricontourf(mesh, costs[distinct], levels=levels, cmap=shades.cmap, norm=shades.norm)


def _profiles(axes: Axes, unit: Array, costs: Array, feasible: NDArray[np.bool_]) -> None:
    """Parallel coordinates: one line for each design, the cheapest on top."""
    _, shades = _shading(axes, costs[feasible] if feasible.any() else costs)
    lines = [np.column_stack([np.arange(len(row)), row]) for row in unit]
    if not feasible.all():
        misses = [line for line, ok in zip(lines, feasible, strict=True) if not ok]
        axes.add_collection(
            LineCollection(misses, colors=GREY, alpha=0.6, lw=0.5, ls=":", label="Infeasible")
        )
    order = [index for index in np.argsort(-costs) if feasible[index]]
    colours = shades.to_rgba(costs[order])
    axes.add_collection(LineCollection([lines[index] for index in order], colors=colours, lw=0.9))
    axes.grid(False, axis="y")
