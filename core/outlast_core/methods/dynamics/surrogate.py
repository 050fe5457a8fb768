"""The surrogate of a model with memory: free runs, and corrections of their least margins."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from outlast_core.arrays import Array, Indices, Mask, Values
from outlast_core.kriging.classifier import Classifier
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.response_surfaces import COLLAPSE
from outlast_core.methods.dynamics.free_runs import Dynamics, FreeRun
from outlast_core.methods.dynamics.histories import Ranges, WorstCase
from outlast_core.methods.dynamics.recorder import Recorder
from outlast_core.methods.dynamics.records import Records
from outlast_core.methods.dynamics.spans import WHOLE_LIFE, Offsets
from outlast_core.model.evaluator import Answer
from outlast_core.model.inputs import Inputs
from outlast_core.model.surrogates import ErrorSource, Findings, Prediction
from outlast_core.parallel import slices

_LARGEST_ERROR = 1.0  # ranges of the output; a larger one says no more
_NOTABLE_ERROR, _GROSS_ERROR = 3e-3, 0.15


def source_of(index: int) -> str:
    return f"inequality {index}"


@dataclass(frozen=True)
class Correction:
    """Of one inequality's least margin over one span."""

    process: GaussianProcess
    inflation: float
    least_unit: float  # where the formula is flat, an error of the outputs still counts so much
    depth: float  # that of `Records.depths`
    # Equations can blow up where no call has been. So that counts only once answers bear it out.
    trusts_run_aways: bool
    unforeseen_failures: int = 0  # as in `Findings`

    @property
    def tests(self) -> int:
        """What its errors count for in eq. 6.5. Gross ones are too skewed to average out."""
        errors = self.process.values
        return len(errors) if errors.std() < _GROSS_ERROR else 1

    def predict(self, case: WorstCase) -> tuple[Array, Array]:
        """(lives,): what to add to the margin, and the standard deviation of that."""
        mean, deviation = self.process.predict(np.nan_to_num(case.features))
        units = np.maximum(case.units, self.least_unit)
        deviation = units * deviation * self.inflation
        if not self.trusts_run_aways:
            deviation = np.maximum(deviation, np.abs(case.margins) * case.ran_away)
        return units * mean, deviation


def margin_errors(
    records: Records,
    index: int,
    case: WorstCase,
    ranges: Mapping[str, Ranges],
    least_unit: float,
    depth: float,
) -> Array:
    """Eq. 9.12, by life; NaN where the answer and the free run have both gone too far to tell,
    or have not set off."""
    lowest, true = records.lowest_margins(index, depth), records.worst[index]
    errors = np.maximum(true, lowest) - np.maximum(case.margins, lowest)
    errors = np.clip(errors / np.maximum(case.units, least_unit), -_LARGEST_ERROR, _LARGEST_ERROR)
    idle = records.at_a_bound(index, ranges) & (case.margins >= true)
    return np.where(idle | (np.maximum(true, case.margins) <= lowest), np.nan, errors)


@dataclass(frozen=True, eq=False)
class DynamicSurrogate:
    dynamics: Dynamics
    # By inequality, if it uses an output; and by the end of each span, from the longest on.
    by_span: Mapping[int, Mapping[float, Correction]]
    recorder: Recorder
    collapse: Classifier | None = None
    collapse_inflation: float = 1.0
    collapsing: Collection[int] = ()  # the inequalities that a collapse makes hold
    no_answer: Classifier | None = None
    sizes: Sequence[float] = ()  # of each inequality's margin, for a classifier's to match

    def margins(self, shift: float = 0.0) -> "DynamicMargins":
        return DynamicMargins(self, shift)

    @property
    def corrections(self) -> dict[int, Correction]:
        """Those of the whole life."""
        return {index: own[WHOLE_LIFE] for index, own in self.by_span.items()}

    def offsets(self, run: FreeRun, index: int) -> Offsets:
        if index not in self.by_span:
            return Offsets(*np.zeros((3, 1, len(run.margins[index]))))
        spans = []
        for end, correction in self.by_span[index].items():
            case = run.worst_cases(end)[index]
            spans.append((case.margins, *correction.predict(case)))
        return Offsets(*np.swapaxes(spans, 0, 1))

    def outside(self, region: Classifier, run: FreeRun, index: int) -> tuple[Array, Array]:
        """(lives, 1): a margin against a classifier's region, and its deviation. Eq. 5.14."""
        mean, deviation = region.predict(np.nan_to_num(run.severities))
        if region is self.collapse:
            deviation = deviation * self.collapse_inflation
        else:  # crashes at random are no region
            noise = region.process.noise_variance
            deviation = np.sqrt(np.maximum(deviation**2 - noise, 1e-6 * noise))
        scale = self.sizes[index] / region.spread
        return -scale * mean[:, None], scale * deviation[:, None]

    def predict_at(self, values: Values, shape: tuple[int, int], nodes: Array) -> Prediction:
        run, columns = FreeRun.of(self.dynamics, values, shape[0]), np.rint(nodes).astype(np.intp)
        means, deviations = [], []
        for index in range(len(self.dynamics.inequalities)):
            free = np.take_along_axis(run.margins[index], columns, axis=1)
            offsets = self.offsets(run, index)
            mean, deviation = offsets.added_to(free), offsets.deviations_at(free)
            if self.collapse and index in self.collapsing:
                other, spread = self.outside(self.collapse, run, index)
                decides = other * deviation < mean * spread
                decides |= (deviation == 0) & (mean > 0)
                mean, deviation = (
                    np.where(decides, other, mean),
                    np.where(decides, spread, deviation),
                )
            means.append(mean)
            deviations.append(deviation)
        answered = None
        if self.no_answer:
            answered = np.broadcast_to(
                np.divide(*self.outside(self.no_answer, run, 0)), nodes.shape
            )
        return Prediction(means, deviations, answered)

    def error_sources(
        self, inputs: Inputs, u: Array, nodes: Array, leaves: Indices
    ) -> list[ErrorSource]:
        blocks = [u[rows] for rows in slices(len(u), inputs.block)]
        runs = [FreeRun(self.dynamics, inputs.values(block), len(block)) for block in blocks]
        severities = np.nan_to_num(np.vstack([run.severities for run in runs]))
        by_collapse, sources = np.zeros(len(u), bool), []
        for index in self.collapsing if self.collapse else ():
            by_collapse |= (leaves == index) & np.hstack([self._collapses(x, index) for x in runs])
        for index, correction in self.corrections.items():
            features = np.vstack([run.worst_cases()[index].features for run in runs])
            loading = (leaves == index) & ~by_collapse
            source = _source(correction.process, np.nan_to_num(features), 1.0 * loading)
            sources.append(replace(source, most_tests=correction.tests))
        unanswered = leaves == len(self.dynamics.inequalities)
        for region, loading in ((self.collapse, by_collapse), (self.no_answer, unanswered)):
            if region:
                sources.append(_source(region, severities, 1.0 * loading))
        return [source for source in sources if source.loading.any()]

    def residuals(self, answer: Answer) -> dict[str, float]:
        records = self.recorder([answer])
        dynamics, lives = self.dynamics, records.lives
        outputs, residuals = dynamics.outputs(lives), {}
        if self.collapse and (answer.collapsed or answer.has_outputs):
            severities, collapsed = (
                dynamics.severities(lives, outputs),
                np.array([answer.collapsed]),
            )
            residuals[COLLAPSE] = float(self.collapse.residuals(severities, collapsed)[0])
        cases = dynamics.worst_cases(lives, outputs, dynamics.margins(lives, outputs))
        for index, own in self.corrections.items() if answer.has_outputs else ():
            [error] = margin_errors(
                records, index, cases[index], dynamics.ranges, own.least_unit, own.depth
            )
            [mean], [deviation] = own.process.predict(np.nan_to_num(cases[index].features))
            if np.isfinite(error):
                residuals[source_of(index)] = float(abs(error - mean) / deviation)
        return residuals

    def findings(self) -> Findings:
        difficulties = []
        for index, correction in self.corrections.items():
            error = float(correction.process.values.std())
            if error > _NOTABLE_ERROR:
                difficulties.append(
                    f"The model has memory, and the extremes of "
                    f"{' and '.join(self.dynamics.inequalities[index].outputs)} could be learnt "
                    f"only to about {error:.1%} of a life's range. If its equations are known, "
                    "give them as states; or return the damage or the displacement itself, and "
                    "leave what follows from that to fails_when."
                )
        if self.collapse:
            difficulties.append(
                "A collapse says no more than yes or no; return the response up to it and beyond."
            )
        unforeseen = max((x.unforeseen_failures for x in self.corrections.values()), default=0)
        irregular, distinct = self.collapse is not None, list(dict.fromkeys(difficulties))
        return Findings({}, irregular, distinct, unforeseen_failures=unforeseen)

    def _collapses(self, run: FreeRun, index: int) -> Mask:
        """Whether the classifier, and not the margin, decides each life."""
        assert self.collapse is not None
        least, offsets = run.margins[index].min(axis=1, keepdims=True), self.offsets(run, index)
        other, spread = self.outside(self.collapse, run, index)
        return (other * offsets.deviations_at(least) <= offsets.added_to(least) * spread)[:, 0]


@dataclass(frozen=True)
class DynamicMargins:
    """A lower confidence bound also fails wherever the model gives no answer."""

    surrogate: DynamicSurrogate
    shift: float
    paid = False
    have_memory = True

    @property
    def step_bound(self) -> bool:
        return self.surrogate.dynamics.step_bound

    def __call__(self, values: Values, shape: tuple[int, int]) -> Sequence[Array]:
        surrogate, bounds = self.surrogate, []
        run = FreeRun.of(surrogate.dynamics, values, shape[0])
        for index, inequality in enumerate(surrogate.dynamics.inequalities):
            own, parts = surrogate.offsets(run, index).added_to(run.margins[index], self.shift), []
            if surrogate.collapse and index in surrogate.collapsing:
                parts.append(surrogate.outside(surrogate.collapse, run, index))
            if surrogate.no_answer and self.shift < 0 and inequality.outputs:
                parts.append(surrogate.outside(surrogate.no_answer, run, index))
            moved = [mean + self.shift * spread if self.shift else mean for mean, spread in parts]
            bounds.append(reduce(np.minimum, moved, own))
        return bounds

    def outputs(self, values: Values, shape: tuple[int, ...]) -> dict[str, Array]:
        """The free runs, whatever the shift."""
        return FreeRun.of(self.surrogate.dynamics, values, shape[0]).outputs_at_nodes()


def _source(model: GaussianProcess | Classifier, points: Array, loading: Array) -> ErrorSource:
    deviation = np.maximum(model.predict(points)[1], 1e-150)
    correlation = np.clip(model.covariance(points) / np.outer(deviation, deviation), -1, 1)
    return ErrorSource(correlation, loading)
