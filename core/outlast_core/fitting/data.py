"""What every fit takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy

Numbers = Sequence[float] | Array


class Series(NamedTuple):
    times: Array  # strictly ascending
    values: Array


@dataclass(frozen=True)
class Estimate:
    value: float
    standard_error: float | None


def finite(field: str, numbers: Numbers) -> Array:
    array = np.asarray(numbers, dtype=float)
    # Squares of anything larger, or of anything so small, leave the range of a float.
    size = np.abs(array)
    unusable = ~(size < 1e100) | ((size > 0) & (size < 1e-100))
    if unusable.any():
        raise InvalidStudy.at(field, f"{array[unusable][0]} is not a usable number")
    return array


def in_time_order(records: Sequence[tuple[Numbers, Numbers]]) -> list[Series]:
    """The records that have readings, each sorted by time."""
    ordered = []
    for index, record in enumerate(records):
        field = f"series[{index}]"
        times, values = finite(f"{field}.times", record[0]), finite(f"{field}.values", record[1])
        if len(times) != len(values):
            raise InvalidStudy.at(field, f"has {len(times)} times but {len(values)} values")
        order = np.argsort(times)
        times, values = times[order], values[order]
        if len(repeated := times[1:][np.diff(times) == 0]):
            raise InvalidStudy.at(f"{field}.times", f"{repeated[0]:g} occurs more than once")
        if len(times):
            ordered.append(Series(times, values))
    return ordered


def neighbour_correlation(runs: Sequence[Array]) -> float:
    """The correlation of each number with the next in its run; the numbers have mean zero."""
    return float(sum(run[:-1] @ run[1:] for run in runs) / sum(run @ run for run in runs))
