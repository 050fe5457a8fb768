"""A result's charts, drawn once for both the report and `Result.plot`."""

import io
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from outlast.errors import InvalidInput
from outlast.plots import costs, designs, reliability
from outlast.plots.style import STYLE
from outlast.v1.result_pb2 import Result
from outlast.v1.study_pb2 import Study


class _Chart(NamedTuple):
    draw: Callable[[Axes, Result, Study], None]
    has_data: Callable[[Result], object]
    rows: Callable[[Result], int] | None = None  # for a chart whose height follows its rows


_CHARTS = {
    "pf": _Chart(reliability.pf, lambda r: any(r.system.cumulative)),
    "beta": _Chart(reliability.beta, lambda r: any(0 < pf < 1 for pf in r.system.cumulative)),
    "hazard": _Chart(reliability.hazard, lambda r: len(r.period_ends) > 1 and any(r.system.hazard)),
    "modes": _Chart(
        reliability.modes,
        lambda r: r.system.pf or r.system.pf_upper,
        lambda r: len(reliability.mode_rows(r)),
    ),
    "pf_by_mode": _Chart(
        reliability.pf_by_mode,
        lambda r: (
            len(r.limit_states) > 1 and any(any(m.cumulative) for m in r.limit_states.values())
        ),
    ),
    "cost": _Chart(costs.by_term, lambda r: costs.terms(r), lambda r: len(costs.terms(r))),
    "cost_by_period": _Chart(
        costs.by_period, lambda r: len(r.cost.periods) > 1 and costs.running_terms(r)
    ),
    "path": _Chart(designs.path, lambda r: len(designs.evaluated(r)) > 1),
    "cost_map": _Chart(designs.cost_map, lambda r: len(designs.evaluated(r)) > 2 and r.design),
    "front": _Chart(designs.front, lambda r: r.front),
    "sweep": _Chart(designs.sweep, lambda r: len(r.sweep) > 1),
    "importance": _Chart(
        reliability.importance,
        lambda r: len(r.importance) > 1 and any(r.importance.values()),
        lambda r: len(reliability.leading_inputs(r)),
    ),
    "convergence": _Chart(
        reliability.convergence, lambda r: len(r.history) > 1 and any(step.pf for step in r.history)
    ),
}


class _NotebookFigure(Figure):
    """Shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def available(result: Result) -> list[str]:
    """The names of the charts that this result has data for."""
    return [name for name, entry in _CHARTS.items() if entry.has_data(result)]


def chart(
    name: str | None, result: Result, study: Study, *, size: tuple[float, float] = (5.6, 3.4)
) -> Figure:
    """One chart; by default the first available. `size` is in inches, but rows set the height."""
    names = available(result)
    name = name or next(iter(names), "pf")
    if name not in names:
        known = ", ".join(names) or "none"
        raise InvalidInput.at("plot", f"this result has no chart {name!r}; it has: {known}")
    entry = _CHARTS[name]
    height = 0.75 + 0.22 * entry.rows(result) if entry.rows else size[1]
    with matplotlib.style.context(["default", STYLE]):
        figure = _NotebookFigure((size[0], height), dpi=130, layout="constrained")
        entry.draw(figure.add_subplot(), result, study)
    return figure
