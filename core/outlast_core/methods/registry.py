"""Each value of `analysis.method`, and the class behind it."""

from outlast_core.errors import InvalidStudy
from outlast_core.methods.base import Method
from outlast_core.methods.direct import Direct
from outlast_core.methods.kriging import AdaptiveKriging
from outlast_core.study import Study

METHODS: dict[str, type[Method]] = {
    "kriging": AdaptiveKriging,
    "monte_carlo": Direct,
    "subset": Direct,
    "importance": Direct,
}


def method_for(study: Study, *, optimizing: bool) -> type[Method]:
    """Raises `InvalidStudy`, naming a method that fits, if the chosen one does not."""
    name = study.analysis.method
    if name == "auto":
        return AdaptiveKriging if study.model else Direct
    if reason := METHODS[name].misfit(study, optimizing=optimizing):
        fitting = "kriging" if study.model else "auto or kriging"
        raise InvalidStudy.at("analysis.method", f"{name} {reason}; use {fitting}")
    return METHODS[name]
