"""How far a surrogate's Pf may be from the true one: eqs. 6.4 to 6.7 of docs/theory.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from outlast_core.arrays import Array, Indices
from outlast_core.model.black_box import inequalities
from outlast_core.model.limit_state import LimitStateFunction
from outlast_core.model.surrogates import Bias, ErrorSource, Surrogate
from outlast_core.reliability.estimate import Z_95, Goals
from outlast_core.reliability.misclassification import Classification, allowed_error
from outlast_core.settings import Settings

# Times the probability misclassified, this is the standard deviation of Pf at a boundary in a
# smooth density, if all errors move together.
TO_DEVIATION = np.sqrt(np.pi / 2)
MEASURABLE = 3.0  # standard deviations; beyond, it takes a thousand calls to see one error
_COHERENCE_DRAWS = 250
_UNKNOWN_SCATTER = 4.0  # standard errors: two, doubled since the realizations come in chains
_UNKNOWN_PRECISION = 1 / 3  # a region without answers need be known only to this part of itself


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """Arrays run over the modes, or have shape (realizations, modes)."""

    g: LimitStateFunction  # of the surrogate's mean
    surrogate: Surrogate
    goals: Goals
    sample: Classification
    # What each adds to the half-width that calls can remove, over what is allowed of that;
    error_weights: Array
    # and the instant and the inequality at which a call would help it.
    nodes: Array
    leaves: Indices
    below: Array
    above: Array
    # The same for the points at which the model gives no answer, which no call can remove.
    unknown_below: Array
    unknown_above: Array
    noise_share: float  # of the variance at a boundary
    uniforms: Array  # one for each realization, for whoever would thin them
    # By mode: the end of its worst period, and the bound up to then, if it needs one (section 6.4).
    worst_periods: Mapping[int, tuple[float, "ErrorBound"]] = field(default_factory=dict)

    @property
    def pf(self) -> Array:
        return self.sample.pf

    @property
    def allowed(self) -> Array:
        return allowed_error(self.goals, self.pf)

    @cached_property
    def excess(self) -> float:
        """The error over what is allowed, in the worst mode."""
        return float(self.error_weights.sum(axis=0).max())

    @cached_property
    def effective_size(self) -> float:
        """How many realizations that rests on (Kish's effective sample size)."""
        weights = self.error_weights[:, self.error_weights.sum(axis=0).argmax()]
        return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def error_bound(
    g: LimitStateFunction,
    surrogate: Surrogate,
    goals: Goals,
    sample: Classification,
    tests: int,
    settings: Settings,
    rng: np.random.Generator,
) -> ErrorBound:
    # Whether the model answers at all is learnt as if it were one more inequality.
    unanswered = sample.answered[:, None] < 0
    on_answer = unanswered | (sample.answered[:, None] < np.abs(sample.scores))
    distances = np.abs(np.where(on_answer, sample.answered[:, None], sample.scores))
    nodes = np.where(on_answer, sample.answered_nodes[:, None], sample.nodes)
    leaves = np.where(on_answer, len(inequalities(g.study)), sample.leaves)

    normal, probabilities = special.ndtr(-distances), misclassification(distances, settings)

    coherence, noise_shares = np.ones(len(goals.floors)), np.zeros(len(goals.floors))
    for mode in np.flatnonzero(goals.wanted) if settings.least_coherence**2 < tests else ():
        rows, shares = draw_by_weight(
            sample.weights[:, mode] * normal[:, mode], _COHERENCE_DRAWS, rng
        )
        if len(rows):
            where = g.inputs, sample.u[rows], nodes[rows, mode], leaves[rows, mode]
            sources = surrogate.error_sources(*where)
            coherence[mode], noise_shares[mode] = _coherence(sources, shares, tests, settings)

    failed, misclassified = sample.scores < 0, sample.weights * probabilities
    half_widths = Z_95 * TO_DEVIATION * coherence * sample.weights * normal  # eq. 6.6
    bias = np.where(failed, -misclassified, misclassified).sum(axis=0)
    of_bias = np.abs(bias) / np.maximum(misclassified.sum(axis=0), 1e-300) * misclassified
    half_width = half_widths.sum(axis=0)

    unknown_below = _bounded_sum(sample.weights * (unanswered & failed))  # eq. 6.7
    unknown_above = _bounded_sum(sample.weights * (unanswered & ~failed))
    allowed = allowed_to_surrogate(goals, sample.pf, unknown_below + unknown_above, settings)
    return ErrorBound(
        g=g,
        surrogate=surrogate,
        goals=goals,
        sample=sample,
        error_weights=(half_widths + of_bias / 2) / allowed,
        nodes=nodes,
        leaves=leaves,
        below=np.minimum(half_width + np.maximum(-bias, 0), sample.pf),
        above=half_width + np.maximum(bias, 0),
        unknown_below=unknown_below,
        unknown_above=unknown_above,
        noise_share=float(noise_shares.max()),
        uniforms=rng.random(len(sample.u)),
    )


def allowed_to_surrogate(goals: Goals, pf: Array, unknown: Array, settings: Settings) -> Array:
    """The denominator of eq. 7.1."""
    allowed = settings.surrogate_share * allowed_error(goals, pf)
    return np.maximum(allowed, _UNKNOWN_PRECISION * unknown)


def misclassification(distances: Array, settings: Settings) -> Array:
    """Eq. 6.4: the probability of a wrong sign, so many standard deviations from the limit."""
    tail = settings.tail_weight * special.ndtr(-distances / settings.tail_width)
    return np.maximum(special.ndtr(-distances), tail)


def worth_sampling(sample: Classification) -> Array:
    """The probabilities of misclassification that are large enough for true calls to measure."""
    return special.ndtr(-np.abs(sample.scores)) * (np.abs(sample.scores) < MEASURABLE)


def far_errors(sample: Classification, settings: Settings) -> tuple[Array, Array]:
    """By mode: by how much the others may lower and raise Pf."""
    distances, failed = np.abs(sample.scores), sample.scores < 0
    far = sample.weights * misclassification(distances, settings) * (distances >= MEASURABLE)
    return (far * failed).sum(axis=0), (far * ~failed).sum(axis=0)


def draw_by_weight(weights: Array, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Distinct indices, and the part of the whole weight that each stands for."""
    if not weights.sum() > 0:
        return np.zeros(0, np.intp), np.zeros(0)
    drawn = rng.choice(len(weights), count, p=weights / weights.sum())
    indices, times = np.unique(drawn, return_counts=True)
    return indices, times / count


def _coherence(
    sources: list[ErrorSource], shares: Array, tests: int, settings: Settings
) -> tuple[float, float]:
    """Eq. 6.5: how far the errors along a boundary add up, which is 1 if they all move together;
    and the part of their variance that is noise."""
    by_bias = {
        Bias.KINKS: settings.coherence_at_kinks,
        Bias.LOOSE: settings.coherence_if_loose,
        Bias.BOUNDS: settings.coherence_at_bounds,
    }
    variance, noise, one_sided = 0.0, 0.0, 0.0
    for source in sources:
        loading = shares * source.loading
        # Each draw is paired with itself too, which alone would give a coherence of 0.06.
        with_itself = loading * source.loading @ source.correlation.diagonal() / _COHERENCE_DRAWS
        variance += float(loading @ source.correlation @ loading - with_itself)
        noise += float(loading * source.loading @ (1 - source.correlation.diagonal()))
        own = max((by_bias[bias] for bias in source.biases), default=0.0)
        one_sided += own * float(loading * source.loading @ source.correlation.diagonal())
    parts = np.array([shares @ source.loading**2 for source in sources])
    tested = min(tests, sources[int(parts.argmax())].most_tests) if sources else tests
    # The mean error is known no better than the mean of the tests, which only noise makes
    # independent of one another.
    least = noise * settings.least_coherence_of_noise + (1 - noise) * settings.least_coherence
    least = max(least / np.sqrt(tested), one_sided)
    return float(np.clip(np.sqrt(max(variance, 0)), least, 1)), noise


def _bounded_sum(weights: Array) -> Array:
    """By mode: a probability, with room for the sampling error of these few realizations."""
    total = weights.sum(axis=0)
    return np.minimum(total + _UNKNOWN_SCATTER * np.sqrt(np.square(weights).sum(axis=0)), 2 * total)
