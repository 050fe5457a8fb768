"""The surrogate model of a simulator with memory: section 9 of docs/theory.md."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from outlast_core.arrays import Array, Design, Indices
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.classifier import Classifier
from outlast_core.kriging.response_surfaces import COLLAPSE
from outlast_core.methods.dynamics.discrepancy import fitted_discrepancy
from outlast_core.methods.dynamics.free_runs import Dynamics
from outlast_core.methods.dynamics.histories import Outputs, Ranges, WorstCase
from outlast_core.methods.dynamics.identification.regression import Fit
from outlast_core.methods.dynamics.identification.search import (
    CLOSE_ENOUGH,
    WORTH_KEEPING,
    identified,
)
from outlast_core.methods.dynamics.recorder import Recorder
from outlast_core.methods.dynamics.records import Records
from outlast_core.methods.dynamics.spans import WHOLE_LIFE, Span, span_ends
from outlast_core.methods.dynamics.surrogate import (
    Correction,
    DynamicSurrogate,
    margin_errors,
    source_of,
)
from outlast_core.methods.learning.failed_runs import FailedRuns
from outlast_core.methods.learning.protocols import Validation
from outlast_core.methods.learning.space import InputSpace
from outlast_core.model.black_box import collapsing_inequalities
from outlast_core.model.evaluator import Answer
from outlast_core.model.grid import TimeGrid, time_grid, trajectory_intervals
from outlast_core.settings import Settings

# Lives, of which a fit takes the first two numbers more for each static input. Hundreds of instants
# each leave little to gain from more, and the time of a fit grows with them.
_MOST_SEARCHED, _MOST_FITTED, _MOST_JUDGED = 16, 40, 300
_REFIT_STEPS = 4
_REFIT_AFTER, _SEARCH_AFTER, _SEARCH_IF_SURPRISED = 1.1, 1.7, 1.25  # times as many answers
_BACK_OFF = 1.6  # on the last two, for each search that has found nothing better
_FEWEST_NEAR, _NEAR_SHARE = 14, 0.7  # of the lives: those whose errors stand for the limit's
# A life that falls short of the limit by so many times its own range is another kind of life.
_FURTHEST_NEAR, _FEWEST_ERRORS = 2.0, 6
# Calls that failed, and the share of them that were foreseen. At the limit, chance gives half.
_FEWEST_FAILURES, _HARDLY_ANY = 4, 0.15
_LEAST_UNIT = 0.05  # of the median
_SIZE_OF_MARGIN = 0.3  # units, about the spread between lives


def learning_grid(space: InputSpace, design: Design) -> TimeGrid:
    """What a rough load loses by being linear between instants is of first order in the step."""
    study = space.study
    rough = any(getattr(process, "rough", False) for process in study.processes.values())
    return time_grid(study, design, (2 if rough else 1) * trajectory_intervals(study, design))


class _OutputFitter:
    """Follows one output. Its terms are chosen anew now and then, while they fall short."""

    def __init__(self, name: str, unit: float, check: Callable[[], None]) -> None:
        self.name, self.unit, self._check = name, unit, check
        self.fit: Fit | None = None
        self._fitted: list[Answer] = []
        self._fitted_at = self._searched_at = self._searches_in_vain = 0

    def update(self, records: Records, order: Indices, count: int, *, surprised: bool) -> None:
        """`order` has the most useful records first, and `count` answers have been seen in all."""
        if self.fit and not surprised and count < _REFIT_AFTER * self._fitted_at:
            return
        statics = records.lives.statics.natural.shape[1]
        chosen = order[: _MOST_FITTED + statics]
        data = records.trajectories(self.name, self.unit).take(chosen)
        fit = self.fit and Fit(self.fit.equations, data).improved(_REFIT_STEPS)
        growth = _SEARCH_IF_SURPRISED if surprised else _SEARCH_AFTER
        due = count >= growth * _BACK_OFF**self._searches_in_vain * self._searched_at
        if fit is None or (due and fit.error > CLOSE_ENOUGH):
            few = data.take(np.arange(min(len(data), _MOST_SEARCHED + statics)))
            known = fit and Fit(fit.equations, few).improved(_REFIT_STEPS)
            found = Fit(identified(few, known, self._check).equations, data).improved(_REFIT_STEPS)
            self._searches_in_vain += fit is not None and found.score > WORTH_KEEPING * fit.score
            fit, self._searched_at = (fit if fit and fit.score < found.score else found), count
        self.fit, self._fitted_at = fit, count
        self._fitted = [records.answers[index] for index in chosen]

    def held_out(self, records: Records, predicted: Array) -> Array:
        """The `predicted` outputs (lives, instants), as if the fit had seen none of these lives."""
        assert self.fit is not None
        unseen, columns = predicted.copy(), {id(x): i for i, x in enumerate(self._fitted)}
        instants = np.minimum(np.arange(predicted.shape[1]), len(self.fit.data.values) - 1)
        for row, answer in enumerate(records.answers):
            if id(answer) in columns:
                unseen[row] = self.unit * self.fit.held_out_output[instants, columns[id(answer)]]
        return unseen


class DynamicModel:
    def __init__(self, space: InputSpace, recorder: Recorder, settings: Settings) -> None:
        self._space, self._recorder, self._encoding = space, recorder, recorder.encoding
        self._fitters: dict[str, _OutputFitter] = {}
        count = len(self._encoding.statics) + len(space.used_outputs)
        axes = Axes(np.arange(count), np.zeros(count), np.ones(count), 0, np.zeros(count))
        self._collapsed, self._unanswered = (FailedRuns(axes, settings) for _ in range(2))
        self._answered: list[Answer] = []
        self._learnt = 0
        self.latest: tuple[Dynamics, Records] | None = None

    def grid(self, design: Design) -> TimeGrid:
        return learning_grid(self._space, design)

    def fit(self, answers: Sequence[Answer], validation: Validation) -> DynamicSurrogate:
        self._answered += [each for each in answers[self._learnt :] if each.has_outputs]
        self._learnt = len(answers)
        records = self._recorder(self._answered)
        if len(self._answered) > _MOST_JUDGED:
            kept = np.sort(_most_useful_first(records)[:_MOST_JUDGED])
            self._answered = [self._answered[index] for index in kept]
            records = self._recorder(self._answered)
        dynamics = self._dynamics(records, validation)
        self.latest = dynamics, records

        lives, predicted = records.lives, dynamics.outputs(records.lives)
        unseen: Outputs = {
            name: x.held_out(records, predicted[name]) for name, x in self._fitters.items()
        }
        unseen = dynamics.bounded(unseen)
        cases = dynamics.worst_cases(lives, unseen, dynamics.margins(lives, unseen))
        failed = [each for each in answers if not each.has_outputs][-_MOST_JUDGED:]
        settled = dynamics.severities(lives, predicted)
        collapse, no_answer = self._regions(dynamics, failed, settled, validation)
        sizes = [float(_SIZE_OF_MARGIN * np.median(x.units) or x.margins.std() or 1) for x in cases]
        return DynamicSurrogate(
            dynamics=dynamics,
            by_span=self._corrections(dynamics, records, unseen, validation),
            recorder=self._recorder,
            collapse=collapse,
            collapse_inflation=validation.inflation(COLLAPSE, len(answers) - settled.shape[1] - 1),
            collapsing=collapsing_inequalities(self._space.study),
            no_answer=no_answer,
            sizes=sizes,
        )

    def _dynamics(self, records: Records, validation: Validation) -> Dynamics:
        space, order = self._space, _most_useful_first(records)
        names = [space.box.outputs[index] for index in space.used_outputs]
        ranges, equations = {name: records.ranges(name) for name in names}, {}
        for name in names:
            check = space.evaluator.context.monitor.check
            fitter = self._fitters.setdefault(name, _OutputFitter(name, ranges[name].usual, check))
            own = [index for index, x in enumerate(records.inequalities) if name in x.outputs]
            surprised = any(validation.surprised(source_of(index)) for index in own)
            fitter.update(records, order, self._learnt, surprised=surprised)
            assert fitter.fit is not None
            equations[name] = fitter.fit.equations
        units = {name: fitter.unit for name, fitter in self._fitters.items()}
        assert space.study.time is not None
        dynamics = Dynamics(
            space.box,
            space.study.time,
            self._encoding,
            records.inequalities,
            equations,
            units,
            ranges,
        )
        return replace(dynamics, step_bound=dynamics.depends_on_step(records.lives))

    def _corrections(
        self, dynamics: Dynamics, records: Records, unseen: Outputs, validation: Validation
    ) -> dict[int, dict[float, Correction]]:
        margins = dynamics.margins(records.lives, unseen)
        corrections: dict[int, dict[float, Correction]] = {}
        for end in span_ends(self._space.study):
            span = Span(records.lives, end)
            answered = records.during(span)
            for index, case in enumerate(dynamics.worst_cases_during(span, unseen, margins)):
                inequality = dynamics.inequalities[index]
                if inequality.outputs and (end == WHOLE_LIFE or inequality.observed_at is None):
                    own = _correction(answered, index, case, dynamics.ranges, validation)
                    corrections.setdefault(index, {})[end] = own
        return corrections

    def _regions(
        self, dynamics: Dynamics, failed: Sequence[Answer], answered: Array, validation: Validation
    ) -> tuple[Classifier | None, Classifier | None]:
        """Where the model collapses, and where else it gives no answer."""
        if not failed:
            return None, None
        lives = self._recorder(failed).lives
        points = np.nan_to_num(dynamics.severities(lives, dynamics.outputs(lives)))
        collapsed = np.array([each.collapsed for each in failed])
        surprised = validation.surprised(COLLAPSE)
        return (
            self._collapsed.classifier(points[collapsed], answered, surprised),
            self._unanswered.cluster(points[~collapsed], np.vstack([answered, points[collapsed]])),
        )


def _most_useful_first(records: Records) -> Indices:
    """In turn: the latest, which were called for the present design, the nearest to a limit, and
    the first, which are spread widely. Those in which nothing moves come last."""
    count = len(records.answers)
    distances = np.full(count, np.inf)
    for inequality, margins in zip(records.inequalities, records.worst, strict=True):
        if inequality.outputs and inequality.observed_at is None:
            worst = np.abs(margins)
            distances = np.fmin(distances, worst / (np.median(worst) or 1))
    turns = [np.arange(count)[::-1], np.argsort(distances, kind="stable"), np.arange(count)]
    order = np.array(list(dict.fromkeys(np.column_stack(turns).ravel().tolist())))
    still = np.ptp(list(records.outputs.values()), axis=2).max(axis=0) == 0
    return order[np.argsort(still[order], kind="stable")]


def _correction(
    records: Records,
    index: int,
    case: WorstCase,
    ranges: Mapping[str, Ranges],
    validation: Validation,
) -> Correction:
    """From the lives that the free runs put nearest to the limit, and any that they misjudge."""
    least_unit, depth = _LEAST_UNIT * float(np.median(case.units)) or 1.0, records.depths[index]
    errors = margin_errors(records, index, case, ranges, least_unit, depth)
    distances = np.abs(case.margins) / np.maximum(case.units, least_unit)
    misjudged = (case.margins < 0) != (records.worst[index] < 0)
    usable = np.flatnonzero(np.isfinite(errors))
    order = usable[np.argsort(distances[usable], kind="stable")]
    within_reach = max(int(np.sum(distances[usable] < _FURTHEST_NEAR)), _FEWEST_ERRORS)
    near = order[: min(max(_FEWEST_NEAR, round(_NEAR_SHARE * len(order))), within_reach)]
    rows = np.union1d(near, usable[misjudged[usable]])
    if records.inequalities[index].observed_at is not None:  # its value counts, not its sign
        rows = usable
    process = fitted_discrepancy(np.nan_to_num(case.features[rows]), errors[rows])
    inflation = validation.inflation(source_of(index), len(rows) - 1)
    borne_out = bool(case.ran_away.any() and not misjudged[case.ran_away].any())
    failures = case.margins[records.worst[index] < 0]
    unforeseen = len(failures) >= _FEWEST_FAILURES and np.mean(failures < 0) < _HARDLY_ANY
    return Correction(
        process, inflation, least_unit, depth, borne_out, len(failures) * bool(unforeseen)
    )
