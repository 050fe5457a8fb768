"""What a fitted surrogate is: a map from a sample path to its margins over time, with a spread."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

import numpy as np

from outlast_core.arrays import Array, Indices, Values
from outlast_core.model.evaluator import Answer
from outlast_core.model.inputs import Inputs
from outlast_core.model.margins import Margins


@dataclass(frozen=True)
class Prediction:
    """Arrays have shape (realizations, instants); the lists run over the study's inequalities."""

    means: Sequence[Array]
    deviations: Sequence[Array]
    # Where some calls went unanswered: how sure an answer is, in standard deviations.
    answered: Array | None = None


class Bias(Enum):
    """Why a fit may err to one side all along a boundary."""

    KINKS = auto()  # which it rounds off
    LOOSE = auto()  # it may miss values far from the limit, and so flattens peaks
    BOUNDS = auto()  # some values are only bounds, which all pull one way


@dataclass(frozen=True)
class ErrorSource:
    """One of a surrogate's independent errors, at some points.

    The margin's error at point i, over its standard deviation, is the sum over the sources of
    loading[i] times a standard normal variable.
    """

    correlation: Array  # (points, points); noise leaves its diagonal below 1
    loading: Array
    information: Array | float = 1.0  # the part of its variance that a call at each point removes
    biases: Collection[Bias] = ()
    most_tests: float = np.inf  # that its calls can count for; those far from the limit test little


@dataclass(frozen=True)
class Findings:
    """What the calls have shown that makes a response hard to learn."""

    noise: Mapping[str, float] = field(default_factory=dict)  # by output, in its own units
    irregular: bool = False  # whether it has kinks, jumps or floors, which are rounded off
    difficulties: Sequence[str] = ()  # each a sentence that names a cause and its remedy
    steady: bool = False  # whether some output seems to change only over the whole life, or longer
    structure: frozenset[str] = frozenset()  # as in `Regressor.structure`, over all outputs
    # Whether a model of single instants has an output with one value all around the usual inputs.
    hides_peaks: bool = False
    unforeseen_failures: int = 0  # the calls that failed, if it reproduces hardly any of them


class Surrogate(Protocol):
    def margins(self, shift: float = 0.0) -> Margins:
        """The mean margins, moved towards safety by `shift` standard deviations."""

    def predict_at(self, values: Values, shape: tuple[int, int], nodes: Array) -> Prediction:
        """For sample paths of this shape, at `nodes` of shape (realizations, instants)."""

    def error_sources(
        self, inputs: Inputs, u: Array, nodes: Array, leaves: Indices
    ) -> list[ErrorSource]:
        """Of one inequality's margin at one node of each realization.

        The index after the last inequality stands for whether the model answers.
        """

    def residuals(self, answer: Answer) -> Mapping[str, float]:
        """By source of error: how far a new answer is from its prediction, in standard deviations
        as they are before any inflation."""

    def findings(self) -> Findings: ...
