"""How learning stands at one design, and what finishing would cost: eqs. 7.1 and 7.5 of
docs/theory.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from outlast_core.methods.learning.error_bound import ErrorBound, far_errors, worth_sampling
from outlast_core.methods.learning.gaps import large_gaps
from outlast_core.methods.learning.sampled_failures import SampledFailures
from outlast_core.methods.learning.space import Request
from outlast_core.reliability.estimate import Z_95
from outlast_core.settings import Settings

# The rate at which the error is taken to fall until one has been measured, before and after so many
# calls: a response that has needed them is not a smooth one.
_SMOOTH_RATE, _MANY_CALLS, _ROUGH_RATE = 3.0, 150, 1.0
_SLOWEST_RATE = 0.05
_RATE_OF_NOISE = 0.5  # that of a mean
_MOSTLY_NOISE = 0.6  # of the variance
_FORECAST_STEPS = 7  # of whose forecasts most must be within reach
_SHORTEST_SPAN = 24  # calls over which a rate is measured
_RECENT_STEPS = 3  # whose median stands for the present, since each has its own scatter
_PROGRESS = 0.8  # the factor by which the error must fall to count as having fallen
_STEEP_FALL = 3.0  # a factor beyond the scatter of steps; under noise it takes nine times the calls
_SMALL_EXCESS = _STEEP_FALL**2  # two more such falls would do
_ACCURATE_PATIENCE = 25  # steps
_EXACT = 1e-3  # an excess so small that no realization is left to test it at


@dataclass(frozen=True)
class Forecast:
    """How many further calls the tolerance would take."""

    by_learning: float
    by_true_calls: float  # infinite if that is not an option
    measured: bool  # whether the first rests on a measured rate

    @property
    def least(self) -> float:
        return min(self.by_learning, self.by_true_calls) if self.measured else self.by_learning


@dataclass(frozen=True)
class ConvergenceState:
    """What an acquisition and a stopping rule are told."""

    bound: ErrorBound
    accurate: bool  # eq. 7.1
    true_calls_are_cheaper: bool
    forecast: Forecast
    final: bool  # else the design is an optimizer's intermediate one
    first_step: bool  # no call has been made since learning was taken up at this design
    pending: Sequence[Request]
    gaps: ErrorBound | None = None  # sections 7.5 and 7.6; looked for once all else is done
    unconfirmed: bool = False  # the error has fallen, and no call at the limit has yet tested that


class Convergence:
    """The course of the error at one design, and whether the whole job can still reach its goal."""

    def __init__(self, settings: Settings, most_calls: int) -> None:
        self._settings, self._most_calls = settings, most_calls
        self._totals: list[float] = []  # the calls forecast in all, at each step
        self._in_reach_at: int | None = None  # the calls when the tolerance last seemed in reach
        self._confirmed_at = 0.0  # the calls at which a fall of the error will have been tested
        self._structure: frozenset[str] = frozenset()  # all that any fit has found
        self.restart(final=True)

    def restart(self, *, final: bool, failures: SampledFailures | None = None) -> None:
        """Learning is taken up, at another design or the same one."""
        self._final, self._failures = final, failures
        self._calls: list[int] = []
        self._excesses: list[float] = []
        self._true_calls: list[float] = []
        self._was_accurate = True  # so that what was good enough before is not reopened lightly
        self._least_excess, self._steps_without_progress = np.inf, 0
        self._fallen_to = np.inf

    @property
    def out_of_reach(self) -> bool:
        """Whether the tolerance has long been out of reach."""
        calls, in_reach_at = self._calls[-1], self._in_reach_at or 0
        patience = min(max(in_reach_at, self._settings.patience), self._settings.most_patience)
        return calls >= self._most_calls or calls - in_reach_at > patience

    @property
    def stuck(self) -> bool:
        """Whether the error is small and has stopped falling, as when noise defeats a rule."""
        return self._steps_without_progress > _ACCURATE_PATIENCE

    def state(self, bound: ErrorBound, calls: int, pending: Sequence[Request]) -> ConvergenceState:
        """Takes note of the error after so many calls."""
        settings = self._settings
        self._calls.append(calls)
        self._excesses.append(max(bound.excess, 1e-9))
        self._true_calls.append(settings.true_call_handicap * true_calls_needed(bound, settings))
        accurate = self._note_accuracy(bound.excess)
        forecast = self._forecast(noisy=bound.noise_share > _MOSTLY_NOISE)
        self._totals.append(calls + forecast.by_learning)
        in_reach = np.median(self._totals[-_FORECAST_STEPS:]) <= self._most_calls
        falling, found = self._note_steep_fall(), self._note_new_structure(bound)
        if self._in_reach_at is None or accurate or in_reach or falling or found:
            self._in_reach_at = calls
        return ConvergenceState(
            bound=bound,
            accurate=accurate,
            true_calls_are_cheaper=not accurate and self._prefers_true_calls(forecast),
            forecast=forecast,
            final=self._final,
            first_step=len(self._calls) == 1,
            pending=pending,
            unconfirmed=self._note_fall(bound.excess, calls, len(pending)),
            gaps=self._gaps(bound) if accurate and self._final else None,
        )

    def revised(self, bound: ErrorBound, pending: Sequence[Request]) -> ConvergenceState:
        """With a better measure of the error in place of the last."""
        for course in (self._excesses, self._true_calls, self._totals):
            course.pop()
        return self.state(bound, self._calls.pop(), pending)

    def _gaps(self, bound: ErrorBound) -> ErrorBound | None:
        own = self._failures.bound_if_large(bound) if self._failures else None
        return own or large_gaps(bound, self._settings)

    def _note_steep_fall(self) -> bool:
        """Whether the excess has fallen steeply since it last did, and is now small. The model is
        then still being found, whatever the forecast says."""
        excess = float(np.median(self._excesses[-_RECENT_STEPS:]))
        if excess > self._fallen_to / _STEEP_FALL:
            return False
        self._fallen_to = excess
        return excess < _SMALL_EXCESS

    def _note_new_structure(self, bound: ErrorBound) -> bool:
        """Whether this fit is the first of its kind. The errors of others do not forecast its."""
        known = self._structure
        self._structure = known | bound.surrogate.findings().structure
        return self._structure != known

    def _note_accuracy(self, excess: float) -> bool:
        self._was_accurate = excess <= (self._settings.leeway if self._was_accurate else 1)
        self._steps_without_progress += 1
        if excess < _PROGRESS * self._least_excess or not self._was_accurate:
            self._least_excess, self._steps_without_progress = excess, 0
        return self._was_accurate

    def _note_fall(self, excess: float, calls: int, pending: int) -> bool:
        """Whether it is small, and waits for the answer to a call that was asked for since."""
        if excess > self._settings.confirm_below:
            self._confirmed_at = np.inf
            return False
        self._confirmed_at = min(self._confirmed_at, calls + pending + 1)
        return self._final and excess > _EXACT and calls < self._confirmed_at

    def _prefers_true_calls(self, forecast: Forecast) -> bool:
        """While learning may succeed, it first gets as many calls as they would take."""
        calls = self._calls[-1]
        if self.out_of_reach:
            return forecast.by_true_calls < self._most_calls - calls
        # They would be steered by this step's surrogate, which a surprise may just have spoilt.
        needed = max(forecast.by_true_calls, self._true_calls[-1])
        return forecast.measured and needed < min(forecast.by_learning, calls)

    def _forecast(self, *, noisy: bool) -> Forecast:
        """Eq. 7.5: the error is taken to go on falling as a power of the calls."""
        calls, excesses = np.array(self._calls), np.array(self._excesses)
        recent = calls >= calls[-1] / 2
        measured = bool(np.ptp(calls[recent]) >= _SHORTEST_SPAN)
        rate = _SMOOTH_RATE if calls[-1] < _MANY_CALLS else _ROUGH_RATE
        if measured:
            slope = np.polyfit(np.log(calls[recent]), np.log(excesses[recent]), 1)[0]
            rate = max(-slope, _SLOWEST_RATE)
        if noisy:
            rate = min(rate, _RATE_OF_NOISE)
        excess = np.clip(np.median(excesses[-_RECENT_STEPS:]), 1, 1e9)
        by_true_calls = float(np.median(self._true_calls[-_RECENT_STEPS:]))
        return Forecast(float(calls[-1] * (excess ** (1 / rate) - 1)), by_true_calls, measured)


def true_calls_needed(bound: ErrorBound, settings: Settings) -> float:
    """Eq. 8.3, if the surrogate's probabilities of misclassification are right."""
    if bound.g.conditional or not settings.true_calls:
        return np.inf
    if bound.goals.period_limits is not None:  # they correct the life's Pf, and not when it fails
        return np.inf
    deviations = (bound.sample.weights * np.sqrt(worth_sampling(bound.sample))).sum(axis=0)
    room = settings.surrogate_share * bound.allowed - sum(far_errors(bound.sample, settings)) / 2
    if np.any(room <= 0):
        return np.inf
    needed = np.square(Z_95 * deviations / room)
    members, system = needed[:-1], needed[-1]
    total = max(members[0], system) if len(members) == 1 else needed.sum()
    return max(float(total), settings.fewest_true_calls)
