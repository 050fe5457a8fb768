"""The distribution that best describes independent measurements."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.errors import InvalidStudy
from outlast_core.fitting.data import Numbers, finite, neighbour_correlation
from outlast_core.fitting.families import FAMILIES, Arguments
from outlast_core.fitting.goodness import REJECTED_BELOW, GoodnessOfFit, goodness_of_fit

_FEWEST_VALUES = 5
_CANDIDATES_SHOWN = 4
# A family without tails gives Pf = 0 for anything beyond the sample, and small samples often
# favour one by chance. It is chosen only on very strong evidence.
_HANDICAP_WITHOUT_TAILS = 10.0


@dataclass(frozen=True)
class FittedDistribution:
    distribution: str
    parameters: Mapping[str, float]  # by their keys in a study
    mean: float
    std: float
    q001: float
    q999: float
    delta_bic: float
    goodness: GoodnessOfFit


@dataclass(frozen=True)
class DistributionFit:
    candidates: Sequence[FittedDistribution]  # the chosen one first
    warnings: Sequence[str]


def fit_distribution(numbers: Numbers, family: str | None = None) -> DistributionFit:
    """Fit `family`, or all that the values allow, ranked by the Bayesian information criterion."""
    values = finite("values", numbers)
    if len(values) < _FEWEST_VALUES:
        raise InvalidStudy.at("values", f"a fit needs {_FEWEST_VALUES} or more, not {len(values)}")
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise InvalidStudy.at("values", f"all are {values[0]:g}; make it a constant")
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        ordered = np.sort(values)  # so that the order of the rows cannot change a digit
        fits = {
            name: fit for name in ([family] if family else FAMILIES) if (fit := _fit(name, ordered))
        }
        if not fits:
            raise InvalidStudy.at("distribution", _why_not(family or "normal", values))
        ranked = sorted(
            fits,
            key=lambda name: fits[name][1] + _HANDICAP_WITHOUT_TAILS * FAMILIES[name].ends_at_data,
        )
        candidates = [
            _described(name, ordered, fits[name][0], fits[name][1] - fits[ranked[0]][1])
            for name in ranked[:_CANDIDATES_SHOWN]
        ]
    return DistributionFit(candidates, list(_warnings(values, candidates[0])))


def _fit(name: str, values: Array) -> tuple[Arguments, float] | None:
    """The estimate and its criterion, unless the family cannot describe the values."""
    family = FAMILIES[name]
    low, high = family.support
    if values.min() < low or values.max() > high:
        return None
    with suppress(ValueError, RuntimeError):
        arguments = family.estimate(values)
        bic = family.size * np.log(len(values)) - 2 * family.law.logpdf(values, *arguments).sum()
        # A study needs a finite variance, and a huge shape is lost to rounding.
        usable = (name != "frechet" or arguments[0] > 2) and max(arguments[:-2], default=0) < 1e8
        if usable and np.isfinite(bic) and 0 < family.law.std(*arguments) < np.inf:
            return arguments, float(bic)
    return None


def _why_not(name: str, values: Array) -> str:
    low, high = FAMILIES[name].support
    outside = values[(values <= low) | (values >= high)]
    if len(outside):
        span = "above 0" if high == np.inf else f"between {low:g} and {high:g}"
        return f"{name} needs values {span}, and one is {outside[0]:g}"
    return f"no {name} distribution with a finite spread fits these values"


def _described(
    name: str, values: Array, arguments: Arguments, delta_bic: float
) -> FittedDistribution:
    law = FAMILIES[name].law(*arguments)
    mean, std = float(law.mean()), float(law.std())
    lower, upper = map(float, law.support())
    parameters = {
        "uniform": {"lower": lower, "upper": upper},
        "triangular": {
            "lower": lower,
            "mode": lower + arguments[0] * (upper - lower),
            "upper": upper,
        },
        "exponential": {"mean": mean},
        "rayleigh": {"scale": arguments[-1]},
    }.get(name, {"mean": mean, "std": std})
    q001, q999 = map(float, law.ppf([0.001, 0.999]))
    goodness = goodness_of_fit(values, FAMILIES[name], arguments)
    return FittedDistribution(name, parameters, mean, std, q001, q999, delta_bic, goodness)


def _warnings(values: Array, chosen: FittedDistribution) -> Iterator[str]:
    count, distinct = len(values), len(np.unique(values))
    if chosen.goodness.p_value < REJECTED_BELOW:
        coarse = (
            f", which may be because only {distinct} values occur" if distinct < count / 3 else ""
        )
        yield f"The test rejects this distribution{coarse}. Look for outliers or mixed populations."
    if count < 30:
        yield f"{count} values say little about the family, and its tails decide a small Pf."
    if FAMILIES[chosen.distribution].ends_at_data:
        yield "This distribution rules out anything beyond its ends, which are only estimates."
    steps = np.diff(values)
    correlation = neighbour_correlation([values - values.mean()])
    if steps.min() < 0 < steps.max() and abs(correlation) > max(0.2, 3.3 / np.sqrt(count)):
        yield (
            f"Successive values are correlated ({correlation:.2f}), and the test assumes they are "
            "not. If this is a record over time, fit a process."
        )
