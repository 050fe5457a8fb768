"""What each output of a black box is compared with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array, Values
from outlast_core.formulas import Formula, Inequality
from outlast_core.model.black_box import BlackBox


@dataclass(frozen=True)
class Threshold:
    """An inequality that holds one output against a bound that has no output in it."""

    output: int
    bound: Formula
    sign: float  # +1 if it fails below the bound
    strict: bool


def threshold_of(box: BlackBox, leaf: Inequality) -> Threshold | None:
    for side, bound, sign in ((leaf.left, leaf.right, 1.0), (leaf.right, leaf.left, -1.0)):
        for index, output in enumerate(box.outputs):
            if (
                output in side.names
                and side == Formula.name(output)
                and bound.names.isdisjoint(box.outputs)
            ):
                return Threshold(index, bound, sign, leaf.strict)
    return None


def outputs_of(box: BlackBox, leaf: Inequality) -> list[int]:
    names = leaf.left.names | leaf.right.names
    return [index for index, output in enumerate(box.outputs) if output in names]


def limits_of(box: BlackBox, typical: Sequence[Values]) -> dict[int, Array]:
    """For each output in use, (bounds, 2): the range of each bound that it is compared with.

    It has none if some formula needs its very value, for then a warp would have to be undone.
    """
    limits = {}
    used = [(leaf, outputs_of(box, leaf)) for leaf in box.inequalities]
    for output in range(len(box.outputs)):
        leaves = [leaf for leaf, outputs in used if output in outputs]
        thresholds = [threshold for leaf in leaves if (threshold := threshold_of(box, leaf))]
        ranges = np.array([_range(each, typical) for each in thresholds]).reshape(-1, 2)
        if box.outputs[output] in box.valued:
            limits[output] = ranges[:0]
        elif leaves:
            usable = len(thresholds) == len(leaves) and np.isfinite(ranges).all()
            limits[output] = ranges if usable else ranges[:0]
    return limits


def failing_side(box: BlackBox, output: int) -> int:
    """1 if it fails only above its limits, -1 if only below them, and else 0."""
    thresholds = (threshold_of(box, leaf) for leaf in box.inequalities)
    signs = {each.sign for each in thresholds if each and each.output == output}
    return -int(signs.pop()) if len(signs) == 1 else 0


def _range(threshold: Threshold, typical: Sequence[Values]) -> Array:
    """Moved by a hair, so that a value equal to the bound is on the side that it belongs to."""
    seen = np.concatenate([np.ravel(threshold.bound(values)) for values in typical])
    towards = -threshold.sign if threshold.strict else threshold.sign
    return np.nextafter(np.array([seen.min(), seen.max()], float), towards * np.inf)
