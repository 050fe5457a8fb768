"""`fit`: read the measurements, ask a server for the estimates, and write them as a block."""

import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, Literal

from outlast.connection import Connection
from outlast.errors import InvalidInput, Problem
from outlast.fitting import block
from outlast.fitting.measurements import SECONDS_IN, read_series, read_values, table_of
from outlast.tables import DateOrder, read_table
from outlast.tables.table import without_unit
from outlast.text import DecimalMark
from outlast.v1 import fit_pb2, fit_pb2_grpc, study_pb2

_PATIENCE = 600.0  # seconds; a fit takes a few, but may wait its turn on a busy server
_RESERVED_NAMES = {"t", "age", "pi", "system", "and", "or", "min", "max", "abs", "exp", "log"}


def fit(
    data: str | os.PathLike[str] | Mapping[str, Iterable[Any]] | Iterable[float],
    column: str | Sequence[str] | None = None,
    *,
    name: str | None = None,
    distribution: str | None = None,
    process: Literal["gaussian", "gbm"] | None = None,
    correlation: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    group: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    date_order: DateOrder | None = None,
    server: str | None = None,
    store: str | os.PathLike[str] | None = None,
) -> block.Fit:
    """Fit a distribution to measurements or, with `process`, a process to readings over time.

    `data` is a CSV or xlsx file, named columns (a dict or a DataFrame), or plain numbers. The other
    arguments are the options of `outlast fit`.
    """
    from_file = isinstance(data, str | os.PathLike)
    _check_choice("process", process, ["gaussian", "gbm"])
    _check_choice("time_unit", time_unit, SECONDS_IN)
    _only_for("a distribution", not process, distribution=distribution)
    _only_for("a process", bool(process), time=time, time_unit=time_unit, group=group)
    _only_for("a gaussian process", process == "gaussian", correlation=correlation)
    _only_for("a file", from_file, sheet=sheet, encoding=encoding)
    family = _enum("distribution", distribution, study_pb2.Distribution, "DISTRIBUTION_")
    shape = _enum(
        "correlation", correlation, study_pb2.CorrelationFunction, "CORRELATION_FUNCTION_"
    )
    if name is not None and not name.isidentifier():
        raise InvalidInput.at("name", f"{name!r} must be letters, digits and underscores")

    if isinstance(data, str | os.PathLike):
        table = read_table(
            data, sheet=sheet, encoding=encoding, decimal=decimal, date_order=date_order
        )
    else:
        table = replace(table_of(data), decimal=decimal, date_order=date_order)
    wanted = [column] if isinstance(column, str) else list(column or ())
    if process:
        found = read_series(
            table, wanted, time=time, group=group, time_unit=time_unit, positive=process == "gbm"
        )
    else:
        found = read_values(table, wanted)
    series = [fit_pb2.TimeSeries(times=one.keys(), values=one.values()) for one in found.series]
    count = len(found.values) + sum(map(len, found.series))
    source = block.Source(
        name or _name_for(found.columns),
        f"{count} values of {', '.join(map(repr, found.columns))}"
        + (f", in {len(series)} series" if len(series) > 1 else "")
        + (f", from {os.path.basename(table.source)}" if from_file else ""),
        found.time_unit,
        [*table.notes, *found.notes],
    )

    with Connection(server, store=os.fspath(store) if store else None) as connection:
        stub = fit_pb2_grpc.FitServiceStub(connection.channel)

        def ask(method: Any, request: Any) -> Any:
            try:
                return connection.call(method, request, timeout=_PATIENCE)
            except InvalidInput as error:
                columns = f"column {', '.join(map(repr, found.columns))}"
                problems = (Problem(columns, p.message, table.source) for p in error.problems)
                raise InvalidInput(problems) from None

        if process == "gbm":
            return block.gbm_block(ask(stub.FitGbm, fit_pb2.FitGbmRequest(series=series)), source)
        if process == "gaussian":
            records = fit_pb2.FitGaussianProcessRequest(series=series, correlation=shape)
            return block.gaussian_process_block(ask(stub.FitGaussianProcess, records), source)
        sample = fit_pb2.FitDistributionRequest(values=found.values, distribution=family)
        return block.distribution_block(ask(stub.FitDistribution, sample), source)


def _check_choice(option: str, value: str | None, choices: Iterable[str]) -> None:
    if value is not None and value not in choices:
        raise InvalidInput.at(option, f"{value!r} is not one of {', '.join(choices)}")


def _only_for(purpose: str, applies: bool, **options: object) -> None:
    given = [option for option, value in options.items() if value is not None]
    if given and not applies:
        raise InvalidInput(Problem(option, f"applies only to {purpose}") for option in given)


def _enum(option: str, value: str | None, enum: Any, prefix: str) -> Any:
    names = [name.removeprefix(prefix).lower() for name, number in enum.items() if number]
    _check_choice(option, value and value.lower(), names)
    return value and prefix + value.upper()


def _name_for(columns: Sequence[str]) -> str:
    """A name that formulas can use: what the headings share, without a unit."""
    letters = zip(*map(without_unit, columns), strict=False)
    shared = "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, letters))
    words = "".join(
        c if f"_{c}".isidentifier() else " " for c in unicodedata.normalize("NFKC", shared)
    )
    name = re.sub(" +", "_", words.strip(" _"))
    return name if name.isidentifier() and name not in _RESERVED_NAMES else f"x_{name}".strip("_")
