"""The surrogate of a model without memory: each output as a function of one instant's inputs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from outlast_core.arrays import Array, Indices, Values
from outlast_core.formulas import Program
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.classifier import Classifier
from outlast_core.kriging.leaves import BySource, Leaf, Margin, Region
from outlast_core.kriging.outputs import OutputModel
from outlast_core.kriging.regressor import Regressor
from outlast_core.kriging.surface_margins import SurfaceMargins
from outlast_core.kriging.thresholds import outputs_of, threshold_of
from outlast_core.model.black_box import BlackBox
from outlast_core.model.evaluator import Answer, stack
from outlast_core.model.inputs import Inputs
from outlast_core.model.nodes import at_points, values_at
from outlast_core.model.surrogates import Bias, ErrorSource, Findings, Prediction

COLLAPSE, NO_ANSWER = "the collapse", "the lack of an answer"  # no output can have such a name
_NOTABLE_NOISE = 2e-3  # of the output's spread
_POINTS_PER_AXIS_FOR_NOISE = 4  # with fewer, noise cannot be told from what is yet to be learnt
_WINDOWS_IN_A_LIFE = 8  # each about as long as the shortest peak that exploration looks for
# With more that matter, calls lie too far apart to show a kink. A rough kernel or a far nugget then
# stands for the many small curvatures that are left over, whose errors fall to either side.
_MANY_AXES = 24
_TESTS_PER_NEAR_POINT = 2  # learning makes about as many calls elsewhere, to explore


def jump_in(output: str) -> str:
    return f"the jump in {output}"


@dataclass(frozen=True, eq=False)
class ResponseSurfaces:
    box: BlackBox
    axes: Axes
    outputs: Mapping[str, OutputModel]  # those that some limit state uses
    inflation: Mapping[str, float] = field(default_factory=dict)  # by source of error
    collapse: Classifier | None = None
    collapsing: Collection[int] = ()  # the inequalities that a collapse makes hold
    no_answer: Classifier | None = None

    @cached_property
    def regressors(self) -> dict[str, Regressor]:
        return {name: each.regressor for name, each in self.outputs.items() if each.regressor}

    @cached_property
    def sources(self) -> dict[str, Regressor | Classifier]:
        jumps = {jump_in(name): x.jump.classifier for name, x in self.outputs.items() if x.jump}
        regions = {COLLAPSE: self.collapse, NO_ANSWER: self.no_answer}
        return self.regressors | jumps | {name: x for name, x in regions.items() if x}

    @cached_property
    def leaves(self) -> list[Leaf]:
        return self._leaves(unanswered_fails=False)

    @cached_property
    def pessimistic_leaves(self) -> list[Leaf]:
        """As if the model failed wherever it gives no answer."""
        return self._leaves(unanswered_fails=True) if self.no_answer else self.leaves

    @cached_property
    def input_columns(self) -> Program:
        return Program(list(self.box.inputs.values()))

    def points(self, values: Values, shape: tuple[int, ...]) -> Array:
        """(all points of this shape, axes)."""
        points = stack(self.axes.of_columns(self.input_columns(values)), shape)
        return points.reshape(int(np.prod(shape)), len(self.axes))

    def predict_sources(self, values: Values, shape: tuple[int, ...]) -> tuple[BySource, BySource]:
        """Each source's mean, and its standard deviation as inflated by validation."""
        points, means, deviations = self.points(values, shape), {}, {}
        for name, source in self.sources.items():
            mean, deviation = source.predict(points)
            if name == NO_ANSWER and self.no_answer:  # crashes at random are no region
                noise = self.no_answer.process.noise_variance
                deviation = np.sqrt(np.maximum(deviation**2 - noise, 1e-6 * noise))
            means[name] = mean.reshape(shape)
            deviations[name] = self.inflation.get(name, 1.0) * deviation.reshape(shape)
        return means, deviations

    def margins(self, shift: float = 0.0) -> SurfaceMargins:
        return SurfaceMargins(self, shift)

    def predict_at(self, values: Values, shape: tuple[int, int], nodes: Array) -> Prediction:
        chosen = at_points(values, shape, np.arange(len(nodes))[:, None], nodes)
        margins = self._margins(chosen, nodes.shape)
        answered = margins.pop().score if self.no_answer else None
        return Prediction(
            [np.broadcast_to(margin.mean, nodes.shape) for margin in margins],
            [np.broadcast_to(margin.deviation, nodes.shape) for margin in margins],
            answered,
        )

    def error_sources(
        self, inputs: Inputs, u: Array, nodes: Array, leaves: Indices
    ) -> list[ErrorSource]:
        values = values_at(inputs, u, nodes)
        loadings = {name: np.zeros(len(u)) for name in self.sources}
        for leaf, margin in enumerate(self._margins(values, (len(u),))):
            for name, error in margin.errors.items():
                loadings[name] += (leaves == leaf) * error / np.maximum(margin.deviation, 1e-300)
        points = self.points(values, (len(u),))
        return [
            _error_source(
                self.sources[name], points, loading, self._chance_of_a_value(name, points)
            )
            for name, loading in loadings.items()
            if loading.any()
        ]

    def _chance_of_a_value(self, name: str, points: Array) -> Array | float:
        """A call that collapses or jumps teaches a regression nothing."""
        chance: Array | float = 1.0
        for region in (jump_in(name), COLLAPSE, NO_ANSWER) if name in self.regressors else ():
            if isinstance(classifier := self.sources.get(region), Classifier):
                chance = chance * classifier.chance_outside(points)
        return chance

    def residuals(self, answer: Answer) -> dict[str, float]:
        by_row = self.residuals_by_row(answer)
        return {
            name: float(rows[answer.instant])
            for name, rows in by_row.items()
            if not np.isnan(rows[answer.instant])
        }

    def residuals_by_row(self, answer: Answer) -> dict[str, Array]:
        """NaN at a row that says nothing of that source."""
        points, residuals = self.axes.of_points(answer.inputs), {}
        if self.collapse and (answer.collapsed or answer.has_outputs):
            collapsed = np.full(len(points), answer.collapsed)
            residuals[COLLAPSE] = self.collapse.residuals(points, collapsed)
        for name, model in self.outputs.items() if answer.has_outputs else ():
            values = answer.outputs[:, self.box.outputs.index(name)]
            jumped = np.zeros(len(points), bool)
            if model.jump:
                jumped = model.jump.gap.passed_by(values)
                residuals[jump_in(name)] = model.jump.classifier.residuals(points, jumped)
            if model.regressor:
                residuals[name] = np.where(
                    jumped, np.nan, model.regressor.residuals(points, values)
                )
        return residuals

    def without_noise(self, answer: Answer) -> Array:
        """A trajectory's outputs. The least margin of noisy ones would be that of the noise, and
        fall with every further instant. So what the fit leaves of them is averaged over time."""
        outputs, points = answer.outputs.copy(), self.axes.of_points(answer.inputs)
        window = np.ones(max(len(outputs) // _WINDOWS_IN_A_LIFE, 1))
        counts = np.convolve(np.ones(len(outputs)), window, "same")
        for name in self.findings().noise:
            regressor, column = self.regressors[name], self.box.outputs.index(name)
            predicted = regressor.output(regressor.mean(points))
            left = np.convolve(outputs[:, column] - predicted, window, "same") / counts
            outputs[:, column] = predicted + left
        return outputs

    def findings(self) -> Findings:
        noise, difficulties = {}, []
        for name, model in self.outputs.items():
            shown = "the limit state" if self.box.formulas else name
            if model.jump:
                difficulties.append(
                    f"{shown} jumps, so each call says little more than yes or no; return a "
                    "quantity that passes the limit smoothly, such as the load over the limit load."
                )
            # Beside a jump, a nugget mostly stands for the steep rise towards it.
            elif (regressor := model.regressor) and _is_noisy(regressor):
                noise[name] = regressor.noise
                part = regressor.noise / max(np.abs(regressor.data.values[-5:]).mean(), 1e-300)
                difficulties.append(
                    f"{shown} scatters by {regressor.noise:.2g} ({part:.2%}) about any smooth "
                    "function of its inputs; refine the mesh or the solver's tolerances."
                )
        irregular = bool(difficulties or self.collapse)
        axes = max((x.axes_that_matter for x in self.regressors.values()), default=0)
        if axes > _MANY_AXES:
            difficulties.append(
                f"The response depends on about {axes} inputs, and on too many of them along a "
                "curve. Return the demand alone and leave the capacity to fails_when, or give "
                "a random field fewer terms."
            )
        if self.collapse:
            difficulties.append(
                "A collapse says no more than yes or no; return the load over the limit load."
            )
        kinked = any(x.kinked for x in self.regressors.values())
        censored = any(x.data.sides.any() for x in self.regressors.values())
        irregular |= kinked or censored
        steady = any(x.time_scale > 1 for x in self.regressors.values())
        structure = frozenset(name for x in self.regressors.values() for name in x.structure)
        noise = {} if self.box.formulas else noise
        flat = any(not x.regressor or x.regressor.data.is_flat for x in self.outputs.values())
        hides_peaks = flat and self.axes.temporal > 0 and not self.box.trajectory
        return Findings(noise, irregular, difficulties, steady, structure, hides_peaks)

    def _margins(self, values: Values, shape: tuple[int, ...]) -> list[Margin]:
        """Each inequality's and then, if some calls went unanswered, that of getting an answer."""
        means, deviations = self.predict_sources(values, shape)
        margins = [leaf.predict(values, means, deviations) for leaf in self.leaves]
        if self.no_answer:
            margins.append(
                Region(NO_ANSWER, True, 1.0, self.no_answer.demand).margin(means, deviations)
            )
        return margins

    def _leaves(self, *, unanswered_fails: bool) -> list[Leaf]:
        leaves = []
        for index, inequality in enumerate(self.box.inequalities):
            names = [self.box.outputs[i] for i in outputs_of(self.box, inequality)]
            # A constant output has no slope, and must not hide that of a classifier.
            size = (
                max((self.regressors[n].spread for n in names if n in self.regressors), default=1.0)
                or 1e-9
            )
            regions = []
            threshold = threshold_of(self.box, inequality)
            if threshold and (jump := self.outputs[names[0]].jump):
                fails = jump.gap.side * threshold.sign < 0
                regions.append(_region(jump_in(names[0]), jump.classifier, size, fails=fails))
            if self.collapse and index in self.collapsing:
                regions.append(_region(COLLAPSE, self.collapse, size))
            if self.no_answer and unanswered_fails and names:
                regions.append(_region(NO_ANSWER, self.no_answer, size))
            leaves.append(Leaf(self.box, inequality, self.regressors, regions))
        return leaves


def _region(name: str, classifier: Classifier, size: float, *, fails: bool = True) -> Region:
    """For a margin of this size."""
    return Region(name, fails, size / classifier.spread, classifier.demand)


def _error_source(
    source: Regressor | Classifier, points: Array, loading: Array, answered: Array | float
) -> ErrorSource:
    covariance = source.covariance(points)
    variances = np.maximum(source.predict(points)[1] ** 2, covariance.diagonal())  # noise and all
    deviations = np.maximum(np.sqrt(variances), 1e-150)
    correlation = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    shown, most_tests = {Bias.KINKS: source.kinked}, np.inf
    if not isinstance(source, Classifier):
        shown[Bias.LOOSE] = source.loose
        if source.axes_that_matter > _MANY_AXES:
            shown.clear()
        shown[Bias.BOUNDS] = bool(source.data.sides.any())
        most_tests = _TESTS_PER_NEAR_POINT * max(source.points_near_a_limit, 1)
    biases = [bias for bias in shown if shown[bias]]
    return ErrorSource(
        correlation, loading, answered * source.information(points), biases, most_tests
    )


def _is_noisy(regressor: Regressor) -> bool:
    points, axes = regressor.data.points.shape
    enough = points > _POINTS_PER_AXIS_FOR_NOISE * (axes + 1)
    return enough and regressor.noise > _NOTABLE_NOISE * regressor.data.values.std()
