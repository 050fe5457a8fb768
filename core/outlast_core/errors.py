"""The ways in which a run can be refused or end early."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Problem:
    """One fault in a study, at a path such as `random.E.std` or `correlation[0].rho`."""

    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}"


class InvalidStudy(Exception):
    """The study is at fault. Also raised in mid-run, as when a formula gives NaN."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        # Exceptions are rebuilt from their arguments when they cross a process boundary.
        super().__init__(self.problems)

    @classmethod
    def at(cls, field: str, message: str) -> "InvalidStudy":
        return cls([Problem(field, message)])

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class SimulatorError(Exception):
    """The outside simulator failed, and the study's policy or the lack of data ends the run."""


class Cancelled(Exception):
    """Raised by a `Monitor` or a `Simulator` to end the run."""
