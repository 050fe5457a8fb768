"""A stand-in for the black box that gives each inequality's margin, and how sure it is of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Values
from outlast_core.formulas import Formula, Inequality, Program
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.response import Response
from outlast_core.kriging.screening import screened
from outlast_core.model.black_box import BlackBox
from outlast_core.model.evaluator import stack
from outlast_core.model.margins import JUST_BELOW, FormulaMargins

_SCREENED_FROM = 48  # nodes
# The standard deviations over which an output's doubt is carried through a formula.
_SECANTS = (-3.0, -1.0, -0.05, 0.05, 1.0, 3.0)


@dataclass(frozen=True)
class Threshold:
    """An inequality that holds one output against a bound that has no output in it."""

    output: int
    bound: Formula
    sign: float  # +1 if it fails below the bound


def threshold_of(box: BlackBox, leaf: Inequality) -> Threshold | None:
    for side, bound, sign in ((leaf.left, leaf.right, 1.0), (leaf.right, leaf.left, -1.0)):
        for index, output in enumerate(box.outputs):
            if side == Formula.name(output) and bound.names.isdisjoint(box.outputs):
                return Threshold(index, bound, sign)
    return None


def outputs_of(box: BlackBox, leaf: Inequality) -> list[int]:
    return [i for i, name in enumerate(box.outputs) if name in leaf.left.names | leaf.right.names]


def limits_of(box: BlackBox, typical: Sequence[Values]) -> dict[int, Array]:
    """For each output in use, the range of each bound that it is compared with.

    It has none if some formula needs its very value, for then a warp would have to be undone.
    """
    limits = {}
    for output in range(len(box.outputs)):
        leaves = [leaf for leaf in box.inequalities if output in outputs_of(box, leaf)]
        bounds = [threshold.bound for leaf in leaves if (threshold := threshold_of(box, leaf))]
        seen = [
            np.concatenate([np.ravel(b(values)) for values in typical]) for b in bounds if typical
        ]
        ranges = np.array([(x.min(), x.max()) for x in seen]).reshape(-1, 2)
        if leaves:
            usable = len(bounds) == len(leaves) and np.isfinite(ranges).all()
            limits[output] = ranges if usable else ranges[:0]
    return limits


class Surrogate:
    """`responses` has a model for each output that a limit state uses, by the output's index."""

    def __init__(self, box: BlackBox, axes: Axes, responses: dict[int, Response]) -> None:
        self.box, self.axes, self.responses = box, axes, responses
        self._thresholds = [threshold_of(box, leaf) for leaf in box.inequalities]
        self._formulas = [FormulaMargins([leaf]) for leaf in box.inequalities]
        self._inputs = Program(list(box.inputs.values()))
        sides = [side for leaf in box.inequalities for side in (leaf.left, leaf.right)]
        used = {name for formula in (*sides, *box.inputs.values()) for name in formula.names}
        self.names = sorted(used - set(box.outputs))  # all that a margin depends on

    @property
    def irregular(self) -> bool:
        return any(response.irregular for response in self.responses.values())

    def margins(self, shift: float = 0.0) -> "SurrogateMargins":
        """The mean margins, moved towards safety by `shift` standard deviations."""
        return SurrogateMargins(self, shift)

    def points(self, values: Values, shape: tuple[int, ...]) -> Array:
        """Where these values lie on the axes."""
        return stack(self.axes.of_columns(self._inputs(values)), shape)

    def predict(self, values: Values, shape: tuple[int, ...]) -> tuple[list[Array], list[Array]]:
        """Each inequality's mean margin and its standard deviation, at every point."""
        points = self.points(values, shape).reshape(int(np.prod(shape)), len(self.axes))
        outputs = {i: np.reshape(r.predict(points), (2, *shape)) for i, r in self.responses.items()}
        means = {index: output[0] for index, output in outputs.items()}
        margins = self._margins(values, means)
        deviations = {index: output[1] for index, output in outputs.items()}
        return margins, self._deviations(values, means, deviations, margins)

    def mean(self, values: Values, shape: tuple[int, ...]) -> list[Array]:
        points = self.points(values, shape).reshape(int(np.prod(shape)), len(self.axes))
        means = {i: r.process.mean(points).reshape(shape) for i, r in self.responses.items()}
        return self._margins(values, means)

    def mean_on_grid(self, values: Values, shape: tuple[int, int]) -> list[Array] | None:
        """As one matrix product for each response; None unless only time varies along a life."""
        columns = self.axes.of_columns(self._inputs(values))
        split = len(columns) - self.axes.temporal
        if any(column.ndim == 2 and column.shape[1] > 1 for column in columns[:split]):
            return None
        rows = stack(columns[:split], (shape[0], 1))[:, 0]
        instants = stack(columns[split:], (1, shape[1] if self.axes.temporal else 1))[0]
        means = {i: r.process.mean_on_grid(rows, instants) for i, r in self.responses.items()}
        return self._margins(values, means)

    def _margins(self, values: Values, means: dict[int, Array]) -> list[Array]:
        margins = []
        for index, threshold in enumerate(self._thresholds):
            if threshold is None:
                margins.append(self._through_formula(index, values, means))
                continue
            bound = self.responses[threshold.output].warp(threshold.bound(values))
            mean = means[threshold.output]
            margin = mean - bound if threshold.sign > 0 else bound - mean
            margins.append(margin if self.box.inequalities[index].strict else margin - JUST_BELOW)
        return margins

    def _through_formula(self, leaf: int, values: Values, outputs: dict[int, Array]) -> Array:
        def margin(outputs: dict[int, Array]) -> Array:
            named = {self.box.outputs[index]: output for index, output in outputs.items()}
            return np.asarray(self._formulas[leaf]({**values, **named}, ())[0])

        result = margin(outputs)
        if np.isnan(result).any():
            # The prediction, and not the formula, may have left the domain: sqrt(energy), say.
            seen = {index: self.responses[index].process.values for index in outputs}
            clipped = {i: np.clip(x, seen[i].min(), seen[i].max()) for i, x in outputs.items()}
            result = np.where(np.isnan(result), margin(clipped), result)
        return result

    def _deviations(
        self,
        values: Values,
        means: dict[int, Array],
        spreads: dict[int, Array],
        margins: list[Array],
    ) -> list[Array]:
        deviations = []
        for leaf, (threshold, margin) in enumerate(zip(self._thresholds, margins, strict=True)):
            if threshold is not None:
                deviations.append(spreads[threshold.output])
                continue
            variance = np.zeros(margin.shape)
            for output in outputs_of(self.box, self.box.inequalities[leaf]):
                deviation = np.zeros(margin.shape)
                # Several steps, since a long one may pass over a band in which the sign turns.
                for step in _SECANTS:
                    moved = {**means, output: means[output] + step * spreads[output]}
                    change = self._through_formula(leaf, values, moved) - margin
                    towards_zero = np.where(margin < 0, change, -change)
                    deviation = np.fmax(deviation, towards_zero / abs(step))
                variance = variance + deviation**2
            deviations.append(np.sqrt(variance))
        return deviations

    @property
    def offset(self) -> float:
        """Between 0 and 1; golden steps never fall into a pattern."""
        return len(next(iter(self.responses.values())).process.points) * 0.618034 % 1

    @cached_property
    def briefest(self) -> float:
        """The shortest time over which a response changes, as a part of the life."""
        if not self.axes.temporal:
            return np.inf
        lengths = (r.process.hyper.lengths[-self.axes.temporal :] for r in self.responses.values())
        return float(min(each.min() for each in lengths) / np.sqrt(12))

    @property
    def instants_to_resolve(self) -> int:
        """How many instants of a life it takes to follow the standard deviation over time."""
        if not self.axes.temporal:
            return 2
        return int(np.clip(2 / self.briefest + 2, 6, 24))


@dataclass(frozen=True)
class SurrogateMargins:
    surrogate: Surrogate
    shift: float
    screening: bool = True
    paid = False

    def __call__(self, values: Values, shape: tuple[int, int]) -> Sequence[Array]:
        means = self.surrogate.mean_on_grid(values, shape) if shape[1] > 1 else None
        if means is not None and not self.shift:
            return means
        if means is not None:
            spreads = self._interpolated_deviations(values, shape)
            return [mean + self.shift * spread for mean, spread in zip(means, spreads, strict=True)]
        if shape[1] < _SCREENED_FROM or not self.screening:
            return self._pointwise(values, shape)
        relevant = {name: values[name] for name in self.surrogate.names}
        return screened(self._pointwise, relevant, shape, roughly=self.shift != 0)

    def _pointwise(self, values: Values, shape: tuple[int, ...]) -> list[Array]:
        if not self.shift:
            return self.surrogate.mean(values, shape)
        means, spreads = self.surrogate.predict(values, shape)
        return [mean + self.shift * spread for mean, spread in zip(means, spreads, strict=True)]

    def _interpolated_deviations(self, values: Values, shape: tuple[int, int]) -> list[Array]:
        count = min(self.surrogate.instants_to_resolve, shape[1])
        # Inner instants move from one fit to the next, so that no gap between them lasts.
        steps = np.arange(-1, count - 1) + self.surrogate.offset
        nodes = np.unique(np.clip(steps / (count - 2 or 1), 0, 1) * (shape[1] - 1) // 1).astype(int)
        count = len(nodes)
        few = {
            name: np.asarray(x)[:, nodes] if np.shape(x)[1:] == shape[1:] else x
            for name, x in values.items()
        }
        hats = np.array([np.interp(np.arange(shape[1]), nodes, hat) for hat in np.eye(count)])
        spreads = self.surrogate.predict(few, (shape[0], count))[1]
        return [np.broadcast_to(spread, (shape[0], count)) @ hats for spread in spreads]
