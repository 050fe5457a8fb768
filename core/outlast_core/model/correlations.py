"""The factors that correlate a study's inputs, by the Nataf model (theory.md, section 1.1)."""

from collections.abc import Mapping

from outlast_core.arrays import Array, Design
from outlast_core.errors import InvalidStudy
from outlast_core.study import Study
from outlast_core.uncertainty import nataf
from outlast_core.uncertainty.distributions import Distribution
from outlast_core.uncertainty.processes import GaussianProcess


def correlating_factor(
    study: Study, design: Design, names: list[str], marginals: Mapping[str, Distribution]
) -> Array | None:
    """The Cholesky factor that correlates these inputs, or None if they are independent."""
    pairs = {}
    for pair in study.correlations:
        if pair.first not in names:
            continue
        rho = pair.rho.scalar(design)
        if pair.first in marginals:
            try:
                rho = nataf.normal_correlation(marginals[pair.first], marginals[pair.second], rho)
            except ValueError as error:
                raise InvalidStudy.at(pair.rho.field, str(error)) from None
        pairs[pair.first, pair.second] = rho
    return nataf.cholesky(names, pairs) if pairs else None


def midlife_marginals(study: Study, design: Design, times: Array) -> dict[str, Distribution]:
    """Of the Gaussian processes. One factor serves the whole life, so it is made for its middle."""
    midlife = {**design, "t": float(times[[0, -1]].mean())}
    return {
        name: process.marginal.at(midlife)
        for name, process in study.processes.items()
        if isinstance(process, GaussianProcess)
    }
