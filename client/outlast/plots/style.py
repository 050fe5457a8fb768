"""What all charts share."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
)
INK, GREY, PALE = "#1c2630", "#66717d", "#e3e7eb"

STYLE: dict[str, Any] = {
    "font.size": 8,
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 7),
    "grid.color": PALE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "legend.borderaxespad": 0.2,
    "legend.borderpad": 0.1,
}

TARGET: dict[str, Any] = {"color": RED, "linestyle": (0, (5, 2)), "linewidth": 1.1}
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
CHOSEN: dict[str, Any] = {
    "marker": "*",
    "markersize": 12,
    "color": RED,
    "markeredgecolor": "white",
    "markeredgewidth": 0.6,
    "linestyle": "none",
    "zorder": 5,
    "clip_on": False,
}

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain(name: str, longest: int = 24) -> str:
    """A user's name as a label. Matplotlib takes `$` for mathematics, and a leading `_` to hide."""
    name = "".join(c if c.isprintable() else " " for c in name)
    if len(name) > longest:  # long names tend to differ at the end
        name = f"{name[: longest - 9]}…{name[-8:]}"
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def legend(axes: Axes, columns: int = 4) -> None:
    """Above the plot, where it can hide nothing."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1.02), ncols=columns)


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """For charts with one row for each item, read from the top."""
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    axes.grid(False, axis="y")


def probability_axis(axis: Axis, shown: Iterable[float], targets: Iterable[float] = ()) -> float:
    """Make it logarithmic, over at most six decades below the top, and return its lower end."""
    positive, targets = [value for value in shown if value > 0], list(targets)
    high = max(positive + targets)
    low = min([max(min(positive, default=high), max(positive, default=high) * 1e-6), *targets])
    margin = max(1.25, (high / low) ** 0.05, math.sqrt(4 * low / high))
    low, high = low / margin, min(high * margin, 1.25)
    axes = axis.axes
    if axis is axes.xaxis:
        axes.set(xscale="log", xlim=(low, high))
    else:
        axes.set(yscale="log", ylim=(low, high))
    label_log_axis(axis, high / low)
    return low


def label_log_axis(axis: Axis, ratio: float) -> None:
    steps = (1, 2, 5) if ratio < 40 else (1, 3) if ratio < 300 else (1,)
    axis.set_major_locator(
        LogLocator(subs=steps, numticks=8) if ratio > 8 else MaxNLocator(6, steps=[1, 2, 5, 10])
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value, powers=ratio >= 300)))
    axis.set_minor_formatter(NullFormatter())


def _tick(value: float, *, powers: bool) -> str:
    if value == 1 or (not powers and 1e-3 <= value < 1e5):
        return f"{value:g}"
    digits, exponent = f"{value:.1e}".split("e")
    power = f"10{str(int(exponent)).translate(_RAISED)}"
    return power if digits == "1.0" else f"{float(digits):g}×{power}"
