"""The memory that a model's calls take, and the surrogate that is fitted to them.

How many calls a job will make is not known beforehand. So these figures serve twice: to refuse a
study whose first calls would not fit, and to tell in mid-run whether the next ones will.
"""

from dataclasses import dataclass

from outlast_core.model.black_box import black_box, model_decides_failure
from outlast_core.model.grid import trajectory_intervals
from outlast_core.settings import Settings
from outlast_core.study import Study

_WITHOUT_SURROGATE = ("monte_carlo", "subset", "importance", "form", "phi2", "ebud")

# For each input and output at each instant. On its way, a value is copied about four times.
_KEPT_BYTES, _IN_FLIGHT_BYTES = 8, 32
_FEWEST_CALLS = 16  # a job that can hold no more than these can tell nothing

_WORKING_MATRICES = 15  # of rows by rows, in the likelihood. Each output then keeps one.
_BYTES_PER_OUTPUT = 1_200_000  # the covariance of the candidates for the next call
# A fit takes so many rows of a trajectory, and each output's two extremes.
_TRAJECTORY_ROWS = 12
_EARLIER_ROWS = 500  # the most that it takes of earlier runs
# The error bound draws levels of realizations for each mode with a goal, and judges every mode on
# each of them. A level has fewer where each costs more.
_BYTES_PER_SCORE = 350
STATIC_LEVEL, TIMED_LEVEL, PROCESS_LEVEL = 4096, 2048, 768
_ROOM_FOR_LARGER_LEVELS = 200 << 20  # bytes; a study's estimate counts only the usual ones


def usual_level(study: Study, *, events: bool = False) -> int:
    """The realizations in a level of the error bound. `events` are those of the time grid."""
    if not study.time:
        return STATIC_LEVEL
    return PROCESS_LEVEL if study.processes or study.states or events else TIMED_LEVEL


@dataclass(frozen=True)
class CallFootprint:
    """Sizes are in bytes."""

    study: Study
    inputs: int
    outputs: int
    instants: int  # of one call, on the first grid
    fitted_outputs: int  # 0 without a surrogate

    @classmethod
    def of(cls, study: Study) -> "CallFootprint":
        box, method = black_box(study), study.analysis.method
        learns = (
            model_decides_failure(study) if method == "auto" else method not in _WITHOUT_SURROGATE
        )
        used = set(box.valued).union(*(x.left.names | x.right.names for x in box.inequalities))
        instants = 1
        if box.trajectory and study.time:
            instants = study.time.nodes or trajectory_intervals(study, study.nominal_design) + 1
        fitted = len(used.intersection(box.outputs)) if learns else 0
        return cls(study, len(box.inputs), len(box.outputs), instants, fitted)

    @property
    def first_calls(self) -> int:
        """How many are asked for at once at the start."""
        analysis = self.study.analysis
        if not self.fitted_outputs:
            return _FEWEST_CALLS if model_decides_failure(self.study) else 1
        batches = -(-(self.inputs + Settings.extra_first_calls) // analysis.batch)
        return min(batches * analysis.batch, analysis.max_calls or batches * analysis.batch)

    def answers(self, instants: int) -> int:
        """Of calls that are made at once, and have so many instants in all."""
        return instants * (self.inputs + self.outputs) * (_KEPT_BYTES + _IN_FLIGHT_BYTES)

    def first_answers(self) -> int:
        if not self.study.model:
            return 0
        later = max(_FEWEST_CALLS - self.first_calls, 0) * bool(self.fitted_outputs)
        kept = later * self.instants * (self.inputs + self.outputs) * _KEPT_BYTES
        return self.answers(self.first_calls * self.instants) + kept

    def fits(self, calls: int) -> int:
        """Of the Kriging models of so many calls."""
        if not self.fitted_outputs:
            return 0
        rows = calls * min(self.instants, _TRAJECTORY_ROWS + 2 * self.fitted_outputs)
        matrices = 8 * rows**2 * (_WORKING_MATRICES + self.fitted_outputs)
        return matrices + _BYTES_PER_OUTPUT * self.fitted_outputs

    def first_fits(self, earlier_calls: int) -> int:
        most = _EARLIER_ROWS // min(self.instants, _TRAJECTORY_ROWS + 2)
        return self.fits(max(self.first_calls, min(earlier_calls, most)))

    @property
    def goals(self) -> int:
        """The limit states that have a target or a price."""
        study = self.study
        return sum(x in study.targets or x in study.cost.failure for x in study.limit_states)

    def error_bound(self) -> int:
        scores = (self.goals + 1) * usual_level(self.study) * len(self.study.modes)
        return _BYTES_PER_SCORE * scores if self.fitted_outputs else 0

    def has_room_for(self, effort: int) -> bool:
        """Whether the error bound may draw so many times the usual realizations."""
        return (effort - 1) * self.error_bound() <= _ROOM_FOR_LARGER_LEVELS

    def per_point(self) -> int:
        """Of a block, when the surrogate is sampled over time: its inputs and its predictions."""
        study = self.study
        if not (self.fitted_outputs and study.time):
            return 0
        return 10 * (self.fitted_outputs + self.inputs * bool(study.processes or study.states))
