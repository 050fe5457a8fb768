"""What observations make of each realization: eq. 11.4 of docs/theory.md."""

from dataclasses import dataclass

from outlast_core.arrays import Array


@dataclass(frozen=True)
class Evidence:
    """A negative margin lets a realization count."""

    weights: Array  # if it is kept
    chances: Array  # of its being kept
    rejection: Array  # the margin that decides that
    findings: Array  # (realizations, findings): margins
