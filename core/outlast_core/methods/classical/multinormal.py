"""The probability of any and/or/at-least event over correlated standard normal margins."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, islice

import numpy as np
from scipy import special

from outlast_core.arrays import Array
from outlast_core.formulas import AtLeast
from outlast_core.model.black_box import inequalities
from outlast_core.study import Study

_POINTS = 2**11
_MOST_CASES = 1000

Event = AtLeast[int]  # over the margins' indices


def mode_events(study: Study) -> list[Event]:
    """Each limit state and then the system, in terms of the study's inequalities."""
    index = {leaf: position for position, leaf in enumerate(inequalities(study))}
    events = {name: state.map(index.__getitem__) for name, state in study.limit_states.items()}

    def expanded(logic: AtLeast[str]) -> Event:
        parts = (expanded(p) if isinstance(p, AtLeast) else events[p] for p in logic.parts)
        return AtLeast(logic.k, tuple(parts))

    return [*events.values(), expanded(study.system)]


def too_intricate(study: Study) -> str | None:
    for event in mode_events(study):
        if next(islice(_cases(event, event.leaves, {}), _MOST_CASES, None), None):
            return f"adds up a system's ways to fail, and this one has over {_MOST_CASES}"
    return None


def probability(event: Event, betas: Array, correlation: Array) -> Array:
    """Margin i fails with probability Phi(-betas[i]). `betas` is (margins, situations)."""
    likeliest_first = sorted(event.leaves, key=lambda leaf: betas[leaf, -1])
    total = np.zeros(betas.shape[1])
    for case in _cases(event, likeliest_first, {}):
        # The integrand is flattest when the rarest conditions come first.
        order = sorted(case, key=lambda leaf: betas[leaf, -1] * (-1 if case[leaf] else 1))
        signs = np.array([-1.0 if case[leaf] else 1.0 for leaf in order])
        signed = correlation[np.ix_(order, order)] * np.outer(signs, signs)
        total += all_below(signs[:, None] * betas[order], signed)
    return np.minimum(total, 1)


def pair_probabilities(events: Sequence[Event], betas: Array, correlation: Array) -> Array:
    """That two events both happen, in the last situation; the diagonal has each alone."""
    pairs = np.zeros((len(events), len(events)))
    for i, j in combinations_with_replacement(range(len(events)), 2):
        both: Event = AtLeast(2, (events[i], events[j]))
        pairs[i, j] = pairs[j, i] = probability(both, betas[:, -1:], correlation)[0]
    return pairs


def all_below(limits: Array, correlation: Array) -> Array:
    """Genz (1992), on fixed points so that it varies smoothly with the limits, as SciPy's does
    not. Its error is relative, however small the probability."""
    count = len(limits)
    factor = np.linalg.cholesky(correlation + 1e-10 * np.eye(count))  # margins may outnumber inputs
    chance = special.ndtr(limits[0])[:, None]
    product, drawn = chance, np.zeros((limits.shape[1], _POINTS, count - 1))
    for row in range(1, count):
        uniform = _even_points(count - 1)[:, row - 1]
        drawn[..., row - 1] = special.ndtri(np.maximum(uniform * chance, 1e-300))
        centre = drawn[..., :row] @ factor[row, :row]
        chance = special.ndtr((limits[row, :, None] - centre) / factor[row, row])
        product = product * chance
    return product.mean(axis=1)


@lru_cache(maxsize=32)
def _even_points(dimensions: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, scramble=False).random(_POINTS) + 0.5 / _POINTS


def _cases(
    event: Event, order: Sequence[int], failed: Mapping[int, bool]
) -> Iterator[Mapping[int, bool]]:
    """Disjoint cases that make up the event, each saying which margins fail and which hold."""
    for position, leaf in enumerate(order):
        if _happens(event, {**failed, leaf: True}, otherwise=False):
            yield {**failed, leaf: True}
        else:
            yield from _cases(event, order[position + 1 :], {**failed, leaf: True})
        failed = {**failed, leaf: False}
        if not _happens(event, failed, otherwise=True):
            return


def _happens(event: Event, failed: Mapping[int, bool], *, otherwise: bool) -> bool:
    return event.k <= sum(
        _happens(part, failed, otherwise=otherwise)
        if isinstance(part, AtLeast)
        else failed.get(part, otherwise)
        for part in event.parts
    )
