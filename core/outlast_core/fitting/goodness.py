"""The Anderson-Darling test for a model whose parameters came from the data being tested.

Tables for known parameters would pass nearly anything. Here the statistic's distribution is
simulated, by drawing samples from the fitted model and fitting each anew.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from outlast_core.arrays import Array
from outlast_core.fitting.families import FAMILIES, Arguments, Family

REJECTED_BELOW = 0.05

_MOST_REPLICATES = 499
# Sequential p-values (Besag and Clifford): a good fit is known to be one after few replicates.
_ENOUGH_EXCEEDANCES = 50
# The statistic's distribution has all but stopped changing at this sample size.
_LARGEST_REPLICATE = 400
# Its 0.1% point for known parameters; estimating them only lowers it.
_HOPELESS = 6.0


@dataclass(frozen=True)
class GoodnessOfFit:
    anderson_darling: float
    p_value: float


def goodness_of_fit(values: Array, family: Family, arguments: Arguments) -> GoodnessOfFit:
    observed = _anderson_darling(values, family, arguments)
    if observed > _HOPELESS:
        return GoodnessOfFit(observed, 1 / (_MOST_REPLICATES + 1))
    size = (_MOST_REPLICATES, min(len(values), _LARGEST_REPLICATE))
    samples = family.law.rvs(*arguments, size=size, random_state=np.random.default_rng(0))
    exceedances = replicates = 0
    for sample in samples:
        # An extreme shape can give draws that round to the end of the support.
        with suppress(ValueError, RuntimeError):
            exceedances += _anderson_darling(sample, family, family.estimate(sample)) >= observed
            replicates += 1
        if exceedances == _ENOUGH_EXCEEDANCES:
            return GoodnessOfFit(observed, exceedances / replicates)
    return GoodnessOfFit(observed, (exceedances + 1) / (replicates + 1))


def normality(values: Array) -> GoodnessOfFit:
    normal = FAMILIES["normal"]
    return goodness_of_fit(values, normal, normal.estimate(values))


def _anderson_darling(values: Array, family: Family, arguments: Arguments) -> float:
    count = len(values)
    below = np.clip(family.law.cdf(np.sort(values), *arguments), 1e-300, 1 - 1e-16)
    weights = (2 * np.arange(count) + 1) / count
    return float(-count - weights @ (np.log(below) + np.log1p(-below[::-1])))
