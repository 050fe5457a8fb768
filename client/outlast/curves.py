"""A result's curves over time, as CSV."""

import os

from outlast.errors import InvalidInput
from outlast.tables import write_csv
from outlast.v1 import result_pb2

_CURVES = (
    "cumulative",
    "cumulative_lower",
    "cumulative_upper",
    "cumulative_beta",
    "instantaneous",
    "instantaneous_beta",
)


def write_curves(path: str | os.PathLike[str], result: result_pb2.Result) -> None:
    """One row for each instant, and a column such as `system.cumulative` for each curve."""
    if not result.times:
        raise InvalidInput.at("curves", "a study without [time] has no curves")
    columns = {"t": result.times}
    for name, reliability in (("system", result.system), *sorted(result.limit_states.items())):
        for curve in _CURVES:
            if values := getattr(reliability, curve):
                columns[f"{name}.{curve}"] = values
    write_csv(path, list(columns), zip(*columns.values(), strict=True))
