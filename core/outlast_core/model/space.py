"""The designs that may be chosen, as points of a unit cube."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from outlast_core.arrays import Array, Design
from outlast_core.study import DesignVariable, Study

_UNCOUNTABLE = 10**9
_DIGITS = 14  # of a variable's greater bound: any more are the rounding of the unit cube


class DesignSpace:
    """A variable that has only one possible value gets no axis."""

    def __init__(self, study: Study) -> None:
        self._nominal = study.nominal_design
        self.variables = {name: v for name, v in study.design.items() if v.lower < v.upper}
        self.lower = np.array([variable.lower for variable in self.variables.values()])
        self.width = np.array([variable.upper for variable in self.variables.values()]) - self.lower
        self.discrete = np.array(
            [v.integer or bool(v.choices) for v in self.variables.values()], bool
        )

    def __len__(self) -> int:
        return len(self.variables)

    def design(self, point: Array) -> dict[str, float]:
        """The nearest design that is allowed."""
        values = (self.lower + self.width * np.clip(point, 0, 1)).tolist()
        pairs = zip(self.variables.items(), values, strict=True)
        return self._nominal | {name: _nearest(variable, x) for (name, variable), x in pairs}

    def point(self, design: Design) -> Array:
        return (np.array([design[name] for name in self.variables]) - self.lower) / self.width

    def snapped(self, point: Array) -> Array:
        return self.point(self.design(point))

    def neighbours(self, point: Array) -> list[Array]:
        """The points one step away in one discrete variable."""
        design, found = self.design(point), []
        for name, variable in self.variables.items():
            steps = [design[name] - 1, design[name] + 1] if variable.integer else []
            if variable.choices:
                at = variable.choices.index(design[name])
                steps = list(variable.choices[max(at - 1, 0) : at + 2])
            allowed = (
                x for x in steps if variable.lower <= x <= variable.upper and x != design[name]
            )
            found += [self.point(design | {name: x}) for x in allowed]
        return found

    @property
    def combinations(self) -> int:
        """Of the discrete variables' values."""
        return math.prod(len(values[:_UNCOUNTABLE]) for values in self._levels.values())

    def every_combination(self, point: Array) -> list[Array]:
        """With the continuous variables as they are at this point."""
        design, levels = self.design(point), self._levels
        combinations = (dict(zip(levels, each, strict=True)) for each in product(*levels.values()))
        return [self.point(design | combination) for combination in combinations]

    @property
    def _levels(self) -> dict[str, Sequence[float]]:
        return {
            name: v.choices or range(math.ceil(v.lower), math.floor(v.upper) + 1)
            for name, v in self.variables.items()
            if v.choices or v.integer
        }

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> Array:
        """As SciPy's, which is slow to load."""
        own = rng.spawn(1)[0]
        within = own.random((count, len(self)))
        strata = own.permuted(np.tile(np.arange(1, count + 1), (len(self), 1)), axis=1)
        return (strata.T - within) / count

    def spread(self, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
        return [self.design(point) for point in self.latin_hypercube(count, rng)]


def _nearest(variable: DesignVariable, value: float) -> float:
    if variable.choices:
        return min(variable.choices, key=lambda choice: abs(choice - value))
    if variable.integer:
        return float(np.clip(round(value), np.ceil(variable.lower), np.floor(variable.upper)))
    if math.isclose(value, variable.upper, rel_tol=10.0**-_DIGITS):
        return variable.upper
    if value <= variable.lower:
        return variable.lower
    size = math.ceil(math.log10(max(abs(variable.lower), abs(variable.upper))))
    return min(max(round(value, _DIGITS - size), variable.lower), variable.upper)
