"""What a method models. The plain choice is here: each response, over the inputs and time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from outlast_core.arrays import Array, Design, Mask
from outlast_core.kriging.axes import Axes
from outlast_core.kriging.gaussian_process import GaussianProcess
from outlast_core.kriging.likelihood import fit_gaussian_process, optimized
from outlast_core.kriging.response import Response
from outlast_core.kriging.surrogate import Surrogate, outputs_of
from outlast_core.kriging.warps import Warp
from outlast_core.methods.base import Run
from outlast_core.methods.candidates import Candidate
from outlast_core.methods.learner import Learner
from outlast_core.model.black_box import BlackBox
from outlast_core.model.grid import TimeGrid
from outlast_core.model.inputs import Inputs
from outlast_core.model.margins import Margins
from outlast_core.reliability.doubt import Doubt

_ALWAYS_REFITTED = 60  # points; beyond, a fit is dear and one more point changes it little


class Model(ABC):
    follows_time = True  # else it knows whether a life fails, but not when
    time_error_share = 1.0  # of the change in Pf under `with_time_error`

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        self.run, self.study, self.rng = run, run.study, rng

    @property
    @abstractmethod
    def axes(self) -> Axes: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """How many candidates it has learnt from."""

    @property
    @abstractmethod
    def surrogate(self) -> Surrogate:
        """Fitted to all of them."""

    @abstractmethod
    def grid(self, design: Design) -> TimeGrid: ...

    @abstractmethod
    def call(self, candidates: Sequence[Candidate]) -> None:
        """Raises `OutOfCalls` when the budget stands in the way."""

    @abstractmethod
    def unanswerable(self, inputs: Inputs, doubt: Doubt) -> Mask:
        """Broadcasts to (lives, modes): where the model is known to give no answer."""

    def with_time_error(self) -> Margins | None:
        """The margins as they might be, for all that was seen of each life's course."""
        return None


class Kriging:
    """One plain process, with a Gaussian kernel and no warp, kept fitted as its data grow."""

    def __init__(self) -> None:
        self._process: GaussianProcess | None = None
        self._searched_at = 0

    def fit(self, points: Array, values: Array) -> GaussianProcess:
        last, count = self._process, len(points)
        if last is not None and np.array_equal(last.values, values):
            return last
        if last is None or count > 1.15 * self._searched_at:
            self._process = fit_gaussian_process(points, values, last.hyper if last else None)
            self._searched_at = count
        else:
            hyper = last.hyper
            if count < _ALWAYS_REFITTED:
                hyper = optimized(points, values, hyper).hyper
            self._process = GaussianProcess(points, values, hyper)
        return self._process


def plain_surrogate(box: BlackBox, axes: Axes, processes: dict[int, GaussianProcess]) -> Surrogate:
    responses = {i: Response(p, Warp(), 1.0, len(p.points)) for i, p in processes.items()}
    return Surrogate(box, axes, responses)


class Responses(Model):
    """Starts from any earlier evaluations, and takes some instants from each trajectory."""

    def __init__(self, run: Run, rng: np.random.Generator) -> None:
        super().__init__(run, rng)
        self._learner = Learner(run, rng)
        box = run.evaluator.box
        self._fits = {i: Kriging() for leaf in box.inequalities for i in outputs_of(box, leaf)}

    @property
    def axes(self) -> Axes:
        return self._learner.training.axes

    @property
    def size(self) -> int:
        return self._learner.training.calls

    @property
    def surrogate(self) -> Surrogate:
        data = self._learner.training
        processes = {i: fit.fit(data.points, data.outputs[:, i]) for i, fit in self._fits.items()}
        return plain_surrogate(data.box, data.axes, processes)

    def grid(self, design: Design) -> TimeGrid:
        return self._learner.grid(design)

    def call(self, candidates: Sequence[Candidate]) -> None:
        self._learner.call(candidates)

    def unanswerable(self, inputs: Inputs, doubt: Doubt) -> Mask:
        return self._learner.unanswerable(inputs, doubt)
