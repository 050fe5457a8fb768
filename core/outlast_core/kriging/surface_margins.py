"""Response surfaces evaluated over whole sample paths, by whichever way is quickest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from outlast_core.arrays import Array, Indices, Values
from outlast_core.kriging.leaves import BySource
from outlast_core.kriging.screening import screened
from outlast_core.model.evaluator import stack

if TYPE_CHECKING:
    from outlast_core.kriging.response_surfaces import ResponseSurfaces

GOLDEN_STEP = 0.618034  # its multiples never fall into a pattern
_SCREENED_FROM, _SCREENED_POINTS = 48, 4096  # nodes; and points in all, to repay its fixed cost
_ROUGHLY_SCREENED_FROM = 24  # nodes, for a confidence bound, which looks at a dozen at most
# Those hold for a dear mean. A mean costs a term for each training point, and this many besides.
_FIXED_TERMS, _DEAR_TERMS = 25, 165
_FEWEST_INSTANTS, _MOST_INSTANTS = 6, 24  # at which a standard deviation is worked out


@dataclass(frozen=True)
class SurfaceMargins:
    """A lower confidence bound also fails wherever the model gives no answer."""

    surfaces: "ResponseSurfaces"
    shift: float
    screening: bool = True
    paid = False

    @property
    def unscreened(self) -> "SurfaceMargins":
        return replace(self, screening=False)

    @property
    def takes_any_instants(self) -> bool:
        """Whether each path may have instants of its own. A bound is interpolated along a grid."""
        return not self.shift

    def __call__(self, values: Values, shape: tuple[int, int]) -> Sequence[Array]:
        if self.shift and shape[1] <= _FEWEST_INSTANTS:
            return self._bounds(values, *self.surfaces.predict_sources(values, shape))
        means = self._means(values, shape)
        if not self.shift:
            return means
        # A standard deviation costs far more than a mean, so it is worked out at a few nodes only.
        nodes = self._few_nodes(shape[1])
        few = {
            name: np.asarray(x)[:, nodes] if np.shape(x)[1:] == shape[1:] else x
            for name, x in values.items()
        }
        sources, deviations = self.surfaces.predict_sources(few, (shape[0], len(nodes)))
        pairs = zip(self._bounds(few, sources, deviations), self._bounds(few, sources), strict=True)
        hats = np.array([np.interp(np.arange(shape[1]), nodes, hat) for hat in np.eye(len(nodes))])
        gaps = [np.broadcast_to(bound - mean, (shape[0], len(nodes))) for bound, mean in pairs]
        return [mean + np.nan_to_num(gap) @ hats for mean, gap in zip(means, gaps, strict=True)]

    def outputs(self, values: Values, shape: tuple[int, ...]) -> dict[str, Array]:
        """The surrogate's best guess of each output that is in use, whatever the shift."""
        points, regressors = self.surfaces.points(values, shape), self.surfaces.regressors
        return {name: x.output(x.mean(points)).reshape(shape) for name, x in regressors.items()}

    def _bounds(
        self, values: Values, means: BySource, deviations: BySource | None = None
    ) -> list[Array]:
        """The margins of the sources' means, shifted if their `deviations` are given."""
        leaves = self.surfaces.pessimistic_leaves if self.shift < 0 else self.surfaces.leaves
        shift = self.shift if deviations else 0.0
        return [leaf.bound(values, means, deviations or {}, shift) for leaf in leaves]

    def _means(self, values: Values, shape: tuple[int, int]) -> list[Array]:
        on_grid = self._means_on_grid(values, shape) if shape[1] > 1 else None
        if on_grid is not None:
            return self._bounds(values, on_grid)
        fewest_nodes = _ROUGHLY_SCREENED_FROM if self.shift else _SCREENED_FROM
        if shape[0] * shape[1] < _SCREENED_POINTS or not self.screening:
            return self._pointwise_means(values, shape, quick=False)
        if shape[1] * self._relative_cost < fewest_nodes:
            return self._pointwise_means(values, shape)
        box = self.surfaces.box
        sides = [side for each in box.inequalities for side in (each.left, each.right)]
        used = {name for formula in (*box.inputs.values(), *sides) for name in formula.names}
        relevant = {name: values[name] for name in sorted(used - set(box.outputs))}
        return screened(self._pointwise_means, relevant, shape, roughly=self.shift != 0)

    @property
    def _relative_cost(self) -> float:
        """Of one mean, up to 1. The cheaper it is, the more nodes screening must skip to pay."""
        terms = sum(len(each.data.values) for each in self.surfaces.regressors.values())
        return min((terms + _FIXED_TERMS) / _DEAR_TERMS, 1.0)

    def _pointwise_means(
        self, values: Values, shape: tuple[int, ...], quick: bool = True
    ) -> list[Array]:
        points = self.surfaces.points(values, shape)
        means = {
            name: (source.quick_mean if quick else source.mean)(points).reshape(shape)
            for name, source in self.surfaces.sources.items()
        }
        return self._bounds(values, means)

    def _means_on_grid(self, values: Values, shape: tuple[int, int]) -> BySource | None:
        """One matrix product for each source; None unless only time varies along a path."""
        axes = self.surfaces.axes
        inputs, split = self.surfaces.input_columns(values), len(axes) - axes.temporal
        if any(np.shape(inputs[index])[1:] > (1,) for index in axes.inputs[:split]):
            return None
        columns = axes.of_columns(inputs)
        rows = stack(columns[:split], (shape[0], 1))[:, 0]
        instants = stack(columns[split:], (1, shape[1] if axes.temporal else 1))[0]
        return {name: x.mean_on_grid(rows, instants) for name, x in self.surfaces.sources.items()}

    def _few_nodes(self, nodes: int) -> Indices:
        """Enough to follow a standard deviation over time."""
        regressors = self.surfaces.regressors.values()
        time_scale = min((each.time_scale for each in regressors), default=np.inf)
        count = int(np.clip(2 / time_scale + 2, _FEWEST_INSTANTS, _MOST_INSTANTS))
        # Inner instants move from one fit to the next, so that no gap between them lasts.
        offset = sum(len(each.data.values) for each in regressors) * GOLDEN_STEP % 1
        places = np.clip((np.arange(-1, count - 1) + offset) / (count - 2), 0, 1)
        return np.unique((places * (nodes - 1)).astype(int))
