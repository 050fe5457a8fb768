"""A fit, and its text for a study file."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message

from outlast.study.toml_text import to_toml
from outlast.v1 import fit_pb2, study_pb2


@dataclass(frozen=True)
class Fit:
    """A fitted random variable or process. Printing it gives a block to paste into a study."""

    table: str  # "random" or "process"
    name: str
    parameters: dict[str, Any]  # as a study takes them: Study(random={fit.name: fit.parameters})
    p_value: float | None  # of the goodness-of-fit test; under 0.05 speaks against the model
    warnings: tuple[str, ...]
    details: dict[str, Any]  # the response in fit.proto: runners-up and standard errors
    toml: str

    def to_dict(self) -> dict[str, Any]:
        keys = ("table", "name", "parameters", "p_value", "warnings", "details", "toml")
        return {key: getattr(self, key) for key in keys}

    def __repr__(self) -> str:
        return self.toml


@dataclass(frozen=True)
class Source:
    """What the block says of where it came from."""

    name: str
    description: str
    time_unit: str
    notes: Sequence[str]


def distribution_block(response: fit_pb2.FitDistributionResponse, source: Source) -> Fit:
    best = response.candidates[0]
    order = ("mean", "std", "scale", "lower", "mode", "upper")
    parameters = {"distribution": _family(best)} | {
        key: _rounded(best.parameters[key], best.std) for key in order if key in best.parameters
    }
    comparison = _aligned(
        ("family", "delta BIC", "p", "0.1% quantile", "99.9% quantile"),
        *(
            (
                _family(one),
                f"{one.delta_bic:.1f}",
                f"{one.goodness.p_value:.3f}",
                *(f"{_rounded(q, 10 * one.std):.12g}" for q in (one.q001, one.q999)),
            )
            for one in response.candidates
        ),
    )
    close = [_family(one) for one in response.candidates[1:] if one.delta_bic < 2]
    if close:
        comparison.append(f"About as good: {', '.join(close)}. Compare their tails.")
    return _fit("random", parameters, best.goodness, comparison, response, source)


def gaussian_process_block(response: fit_pb2.FitGaussianProcessResponse, source: Source) -> Fit:
    best = response.candidates[0]
    parameters = {
        "kind": "gaussian",
        "mean": _rounded(best.mean.value, best.std.value),
        "std": _rounded(best.std.value),
        "correlation": _correlation(best),
        "length": _rounded(best.length.value),
    }
    comparison = _aligned(
        ("correlation", "delta BIC", "std", "length"),
        *(
            (_correlation(c), f"{c.delta_bic:.1f}", f"{c.std.value:.4g}", f"{c.length.value:.4g}")
            for c in response.candidates
        ),
    )
    errors = _standard_errors(mean=best.mean, std=best.std, length=best.length)
    return _fit("process", parameters, response.goodness, [errors, *comparison], response, source)


def gbm_block(response: fit_pb2.FitGbmResponse, source: Source) -> Fit:
    parameters = {
        "kind": "gbm",
        "initial": float(f"{response.initial:.7g}"),
        "drift": _rounded(response.drift.value),
        "diffusion": _rounded(response.diffusion.value),
    }
    remarks = [
        _standard_errors(drift=response.drift, diffusion=response.diffusion),
        "initial is the mean first reading; to look ahead from today, put the latest there.",
    ]
    goodness = response.goodness if response.HasField("goodness") else None
    return _fit("process", parameters, goodness, remarks, response, source)


def _fit(
    table: str,
    parameters: Mapping[str, Any],
    goodness: fit_pb2.GoodnessOfFit | None,
    remarks: Sequence[str],
    response: Any,
    source: Source,
) -> Fit:
    warnings = (*source.notes, *response.warnings)
    comments = [f"Fitted to {source.description}."]
    if source.time_unit:
        comments.append(f"Time is in {source.time_unit}.")
    if goodness:
        relation = "<=" if goodness.p_value <= 0.002 else "="
        comments.append(
            f"Goodness of fit: Anderson-Darling {goodness.anderson_darling:.3g}, "
            f"p {relation} {goodness.p_value:.2g} (bootstrap; under 0.05 is a poor fit)."
        )
    comments += [*remarks, *(f"Warning: {warning}" for warning in warnings)]
    # Headings and file names are the user's: no character of theirs may end a comment.
    printable = ("".join(c if c.isprintable() else " " for c in text) for text in comments)
    lines = [f"# {line}" for text in printable for line in textwrap.wrap(text, 98)]
    key = source.name if source.name.isascii() else f'"{source.name}"'
    toml = "\n".join([*lines, f"[{table}.{key}]", to_toml(parameters)])
    p_value = goodness.p_value if goodness else None
    return Fit(table, source.name, dict(parameters), p_value, warnings, _details(response), toml)


def _details(response: Message) -> dict[str, Any]:
    details = MessageToDict(
        response, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    del details["warnings"]
    for candidate in details.get("candidates", ()):
        if "parameters" in candidate:  # a map's order changes from run to run
            candidate["parameters"] = dict(sorted(candidate["parameters"].items()))
    return details


def _rounded(value: float, spread: float = math.inf) -> float:
    """To five digits, or five of the spread if that is finer: no digit that matters is lost."""
    spread = min(spread, abs(value))
    return round(value, 4 - math.floor(math.log10(spread))) if spread else value


def _standard_errors(**estimates: fit_pb2.Estimate) -> str:
    errors = (
        f"{key} {f'{one.standard_error:.2g}' if one.HasField('standard_error') else 'unknown'}"
        for key, one in estimates.items()
    )
    return f"Standard errors: {', '.join(errors)}."


def _aligned(*rows: Sequence[str]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def _family(candidate: fit_pb2.FittedDistribution) -> str:
    return study_pb2.Distribution.Name(candidate.distribution).removeprefix("DISTRIBUTION_").lower()


def _correlation(candidate: fit_pb2.FittedGaussianProcess) -> str:
    name = study_pb2.CorrelationFunction.Name(candidate.correlation)
    return name.removeprefix("CORRELATION_FUNCTION_").lower()
