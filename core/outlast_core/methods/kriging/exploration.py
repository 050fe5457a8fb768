"""Calls where an unseen failure could hold the most probability: eq. 7.4 of docs/theory.md.

A surrogate that has seen a single smooth branch of a response can be both sure and wrong, so its
variance plays no part here. Each region below could hide an error that matters, and stays open
until some call lies in it. A call is due while it would close enough of the open regions. That
depends on the calls and the design, so earlier runs count for just what they show.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from outlast_core.arrays import Array
from outlast_core.methods.kriging.half_spaces import HalfSpaces, Stretch
from outlast_core.methods.kriging.peaks_in_time import (
    AdverseCalls,
    TimeScans,
    share_of_life_failed,
    stretches,
)
from outlast_core.methods.kriging.regions import Boundary, Place, Regions, known_boundary
from outlast_core.methods.kriging.visits import Visits
from outlast_core.methods.learning.convergence import ConvergenceState
from outlast_core.methods.learning.error_bound import ErrorBound
from outlast_core.methods.learning.protocols import Calls
from outlast_core.methods.learning.space import InputSpace, Request
from outlast_core.settings import Settings

# Where learning is only taken up again, as to price a design anew, each distance need be covered
# only to this part, so that what was closed does not reopen by chance.
_STRICTNESS_AT_FIRST_STEP = 0.8


class Exploration:
    def __init__(self, space: InputSpace, calls: Calls, settings: Settings) -> None:
        self._space, self._calls, self._settings = space, calls, settings
        self._asked: tuple[object, ...] = ()
        self._due: list[Request] = []
        self._adverse = AdverseCalls()
        # By mode, the coordinates of calls that were proposed as safe.
        self._thought_safe: dict[int, list[Array]] = defaultdict(list)

    def due(self, state: ConvergenceState, count: int) -> list[Request]:
        """Up to `count` calls, each allowing for those before it. The stopping rule asks first,
        and the acquisition then mostly asks the same."""
        answered = len(self._calls.answers)
        asked = (state.bound, state.final, state.first_step, count, answered, *state.pending)
        if asked != self._asked:
            self._asked, self._due = asked, self._chosen(state, count)
        return list(self._due)

    def _chosen(self, state: ConvergenceState, count: int) -> list[Request]:
        bound, space = state.bound, self._space
        if not (state.final and len(space.axes)):
            return []
        visits = Visits(space, bound.g.inputs, self._calls.answers, state.pending)
        boundaries = [known_boundary(visits, bound, mode) for mode in _failing_modes(bound)]
        strictness = _STRICTNESS_AT_FIRST_STEP if state.first_step else 1.0
        # Until some way to fail is known, only late calls count, since damage takes time.
        stretch = None if boundaries else Stretch(bound.g.nodes - 1, visits.late)
        half_spaces = partial(
            HalfSpaces, visits, bound, self._settings, strictness, stretch=stretch
        )
        spaces = half_spaces()
        kinds = [self._other_failures(spaces, strictness, count)]
        for mode, points in self._thought_safe.items() if self._settings.follow_surprises else ():
            surprises = visits.all[visits.among(points) & ~visits.safe[:, mode]]
            if len(surprises):
                own = spaces if mode == len(bound.pf) - 1 else half_spaces(mode=mode)
                kinds.append(self._behind_surprises(own, surprises, count))
                if not kinds[-1].closes[kinds[-1].open].any():  # the cause has been traced
                    kinds += self._junctions(own, surprises)
        kinds += [self._extrapolations(visits, boundary, strictness) for boundary in boundaries]
        over_time = space.axes.temporal and not space.box.trajectory and boundaries
        if over_time:
            kinds += self._peaks_in_time(visits, bound, boundaries[-1], strictness)
        chosen = self._best_of(kinds, visits, bound, strictness, count)
        if over_time and not chosen:
            for kind in self._corners_over_the_life(visits, bound, strictness, count):
                chosen += self._best_of([kind], visits, bound, strictness, count - len(chosen))
                if len(chosen) == count:
                    break
        return chosen

    def _best_of(
        self, kinds: list[Regions], visits: Visits, bound: ErrorBound, strictness: float, count: int
    ) -> list[Request]:
        least = self._settings.least_explored_share / strictness**3
        still_open = [kind.open.copy() for kind in kinds]
        chosen: list[Request] = []
        while len(chosen) < count:
            pairs = zip(kinds, still_open, strict=True)
            shares = [kind.shares(rows, least) for kind, rows in pairs]
            best = int(np.argmax([share.max(initial=0) for share in shares]))
            if not shares[best].any():
                break
            index = int(shares[best].argmax())
            request = kinds[best].requests[index]
            # To ask for a call that has been made would start none, and so end learning.
            if visits.is_new(request):
                chosen.append(request)
                self._note(request, kinds[best].place, bound)
            still_open[best] &= ~kinds[best].closes[:, index]
        return chosen

    def _note(self, request: Request, place: Place, bound: ErrorBound) -> None:
        """A member of a redundant system may fail unforeseen where the system stands. That way to
        fail counts wherever the other members fail too, so it is traced all the same."""
        coordinates = self._space.coordinates([request])[0]
        if place == "at_the_boundary":
            self._adverse.proposed.append(coordinates)
        elif place == "thought_safe":
            modes = [len(bound.pf) - 1]
            if not self._space.study.is_series:
                margins = bound.g.whether_counted_or_not().worst(request.u[None])[0]
                modes = np.flatnonzero(margins > 0).tolist()
            for mode in modes:
                self._thought_safe[mode].append(coordinates)

    def _other_failures(self, spaces: HalfSpaces, strictness: float, count: int) -> Regions:
        settings, least = self._settings, self._settings.least_explored_share
        if spaces.can_be_closed:
            affordable = settings.exploring_price / len(self._calls.answers)
            least = min(max(affordable, settings.least_share_of_half_spaces), least)
        least /= strictness**3
        return Regions(spaces.open, *spaces.candidates(count, least), least, "thought_safe")

    def _behind_surprises(self, spaces: HalfSpaces, surprises: Array, count: int) -> Regions:
        """A corner that was thought safe has failed. A fit may put that down to the corner as a
        whole, so every half-space that could be the cause is worth a call."""
        suspects = spaces.suspects(surprises)
        return Regions(suspects, *spaces.tests_of(suspects, count), 0, "thought_safe")

    def _junctions(self, spaces: HalfSpaces, surprises: Array) -> list[Regions]:
        """The way to fail that a corner has shown may grow with the load of another. A fit takes
        that dependence from the branch that it knows, so it is tested between the two."""
        requests, closes = spaces.junctions(surprises)
        regions = Regions(np.ones(len(requests), bool), requests, closes, 0, "thought_safe")
        return [regions] if requests else []

    def _extrapolations(self, visits: Visits, boundary: Boundary, strictness: float) -> Regions:
        """Each part of the boundary is an extrapolation until a call lies about as far out."""
        part = strictness * self._settings.boundary_reach
        still_open = ~boundary.reached(visits.all, part).any(axis=1)
        closes = boundary.reached(visits.of(boundary.requests), part)
        return Regions(np.asarray(still_open), boundary.requests, closes)

    def _peaks_in_time(
        self, visits: Visits, bound: ErrorBound, boundary: Boundary, strictness: float
    ) -> list[Regions]:
        scans = TimeScans(visits, bound.g.inputs, self._settings.time_window, strictness)
        findings, kinds = bound.surrogate.findings(), []
        if findings.steady and len(self._calls.answers) >= self._settings.scan_after:
            # A call on a floor shows nothing, and one that fails lies on none.
            telling = ~visits.safe[:, -1] | (not findings.hides_peaks)
            if not findings.hides_peaks:
                kinds.append(scans.at_the_median())
            if findings.irregular and telling.any():
                kinds.append(scans.at_one_call(boundary, self._space, telling))
                if any(map(visits.is_new, kinds[-1].requests)):  # these may do for the boundary too
                    return kinds
        adverse = self._adverse.among(visits, bound, boundary, strictness)
        return [*kinds, scans.at_the_boundary(boundary, adverse)]

    def _corners_over_the_life(
        self, visits: Visits, bound: ErrorBound, strictness: float, count: int
    ) -> Iterator[Regions]:
        """A flat output shows a peak in time only by failing there. If the known failures hardly
        depend on time, the model may take it for the sake of such a peak, in another way to fail.
        So each stretch of the life is explored on its own."""
        settings = self._settings
        if not bound.surrogate.findings().hides_peaks:
            return
        if share_of_life_failed(bound) < settings.timeless_failures:
            return
        least = settings.least_explored_share / strictness**3
        for stretch in stretches(visits, bound.g.inputs, settings.time_window):
            spaces = HalfSpaces(visits, bound, settings, strictness, stretch=stretch)
            yield Regions(spaces.open, *spaces.candidates(count, least), place="thought_safe")


def _failing_modes(bound: ErrorBound) -> list[int]:
    """Those whose boundary matters."""
    matters = bound.goals.wanted & (np.minimum(bound.pf, 1 - bound.pf) > bound.allowed)
    matters[-1] |= bound.goals.floors[-1] == 0 and 0 < bound.pf[-1] < 0.5
    modes = np.flatnonzero(matters).tolist()
    return modes[-1:] if len(bound.g.study.limit_states) == 1 else modes
