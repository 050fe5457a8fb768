"""Charts of expected present cost."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from outlast.plots.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, label_rows, legend
from outlast.v1.result_pb2 import Result
from outlast.v1.study_pb2 import Study

_COLOURS = {
    "initial": BLUE,
    "operation": SKY,
    "inspection": GREEN,
    "repair": ORANGE,
    "maintenance": PURPLE,
    "failure": RED,
    "end_of_life": GREY,
}
AXIS_LABEL = "Expected present cost"


def term_label(term: str) -> str:
    return term.replace("_", " ").capitalize()


def terms(result: Result) -> dict[str, float]:
    """The terms that are not zero, by their fields' names."""
    return {term: amount for term in _COLOURS if (amount := getattr(result.cost, term))}


def running_terms(result: Result) -> list[str]:
    return [term for term in terms(result) if term != "initial"]


def by_term(axes: Axes, result: Result, study: Study) -> None:
    amounts = terms(result)
    axes.barh(
        range(len(amounts)), list(amounts.values()), 0.62, color=[_COLOURS[t] for t in amounts]
    )
    axes.axvline(0, color=INK, linewidth=0.6)
    label_rows(axes, [term_label(term) for term in amounts])
    axes.locator_params(axis="x", nbins=5)
    axes.set_xlabel(AXIS_LABEL)


def by_period(axes: Axes, result: Result, study: Study) -> None:
    periods = result.cost.periods
    numbers = np.arange(1, len(periods) + 1)
    above, below = np.zeros(len(periods)), np.zeros(len(periods))
    for term in running_terms(result):
        amounts = np.array([getattr(period, term) for period in periods])
        base = np.where(amounts < 0, below, above)
        style: dict[str, Any] = {"color": _COLOURS[term], "label": term_label(term)}
        if len(periods) <= 60:
            axes.bar(numbers, amounts, 0.8, bottom=base, edgecolor="white", linewidth=0.4, **style)
        else:
            axes.stairs(
                base + amounts, np.arange(len(periods) + 1) + 0.5, baseline=base, fill=True, **style
            )
        above, below = above + amounts.clip(min=0), below + amounts.clip(max=0)
    axes.set(xlabel="Period", ylabel=AXIS_LABEL, xlim=(0.4, len(periods) + 0.6))
    axes.set_ylim(1.05 * below.min(), 1.05 * above.max() or None)
    axes.locator_params(axis="x", integer=True)
    axes.grid(False, axis="x")
    legend(axes, 6)
