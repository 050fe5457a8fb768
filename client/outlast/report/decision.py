"""What a reader needs first: the verdict, the design, its cost and its targets."""

import math
from statistics import NormalDist

from outlast.report.markup import (
    BETA,
    PF,
    Html,
    counted,
    exact,
    fixed,
    join,
    number,
    probability,
    table,
    tag,
)
from outlast.text import natural_order
from outlast.v1 import result_pb2
from outlast.v1.result_pb2 import Reliability, Result, TargetCheck
from outlast.v1.study_pb2 import DesignVariable, Study

STOP_REASONS = {
    result_pb2.STOP_REASON_CONVERGED: "The stopping rule was met.",
    result_pb2.STOP_REASON_MAX_CALLS: "The budget of model calls ran out.",
    result_pb2.STOP_REASON_MAX_SAMPLES: "The budget of samples ran out.",
    result_pb2.STOP_REASON_MAX_COST_EVALUATIONS: "The budget of designs ran out.",
    result_pb2.STOP_REASON_TIME_GRID: "The finest time grid did not settle the answer.",
    result_pb2.STOP_REASON_NO_FAILURE_FOUND: "No failure was found; only an upper bound is known.",
    result_pb2.STOP_REASON_STALLED: "The method could not get any further.",
    result_pb2.STOP_REASON_INFEASIBLE: "No design meets every target and constraint.",
}


def decision(result: Result, study: Study) -> Html:
    return join(
        _verdict(result),
        tag("div.headlines", *_headlines(result, study)),
        _design(result, study),
        _requirements(result, study),
    )


def interval(mode: Reliability) -> Html:
    if not mode.HasField("pf_upper"):
        return Html()
    return join(probability(mode.pf_lower), " to ", probability(mode.pf_upper))


def beta(mode: Reliability) -> Html:
    """Where no failure, or no survival, was seen, only a bound is known."""
    if mode.pf == 0 and abs(mode.beta) >= 38:
        return join("> ", _index(mode.pf_upper)) if 0 < mode.pf_upper < 1 else Html("∞")
    if mode.pf == 1 and abs(mode.beta) >= 38:
        return join("< ", _index(mode.pf_lower)) if 0 < mode.pf_lower < 1 else Html("−∞")
    return fixed(mode.beta, 2)


def money(amount: float, total: float) -> Html:
    """With the decimals that give the total five digits, so that a column of them adds up."""
    size = abs(total)
    if not 1e-3 <= size < 1e12 or not math.isfinite(amount):
        return number(amount, 5)
    return fixed(amount, max(0, 4 - math.floor(math.log10(size))))


def _index(pf: float) -> Html:
    return fixed(-NormalDist().inv_cdf(pf), 2)


def _targets(result: Result) -> list[tuple[str, TargetCheck]]:
    modes = [
        ("System", result.system),
        *sorted(result.limit_states.items(), key=lambda m: natural_order(m[0])),
    ]
    return [(name, mode.target) for name, mode in modes if mode.HasField("target")]


def _verdict(result: Result) -> Html:
    targets = [target for _, target in _targets(result)]
    missed = sum(not target.met for target in targets)
    if not targets:
        standing = "The study sets no reliability target."
    elif len(targets) == 1:
        standing = f"The reliability target is {'not met' if missed else 'met'}."
    elif missed:
        standing = f"It misses {missed} of {len(targets)} reliability targets."
    else:
        standing = (
            f"{'Both' if len(targets) == 2 else f'All {len(targets)}'} reliability targets are met."
        )

    infeasible = not result.feasible or missed
    unfinished = not result.converged and result.stop_reason != result_pb2.STOP_REASON_INFEASIBLE
    why = (
        STOP_REASONS.get(result.stop_reason, "")
        if result.stop_reason != result_pb2.STOP_REASON_CONVERGED
        else ""
    )
    if infeasible and result.optimizer:
        tone, headline = "bad", "No feasible design was found."
        words = ["The design shown is the one that violates the requirements least.", standing]
    elif infeasible:
        tone, headline, words = "bad", "This design does not meet its requirements.", [standing]
    elif unfinished:
        tone, headline = "doubtful", "Not converged: treat every figure as provisional."
        words = [why, standing]
    else:
        tone, words = "good", [standing]
        headline = f"The {'optimization' if result.optimizer else 'analysis'} converged."
    if infeasible and unfinished:
        words.append(f"The run has not converged. {why}")
    if not result.system.HasField("pf_upper"):
        words.append("This method gives no estimate of its error.")
    warnings = tag(
        "a",
        f"See {counted(len(result.warnings), 'warning')} below.",
        href="#warnings",
    )
    said = " ".join(filter(None, words))
    return tag(
        f"p.verdict.{tone}",
        tag("strong", headline),
        f" {said} ",
        warnings if result.warnings else "",
    )


def _headlines(result: Result, study: Study) -> list[Html]:
    def headline(label: str, value: str, remark: str) -> Html:
        return tag("div", tag("span", label), tag("strong", value), tag("small", remark))

    system, cost, shown = result.system, result.cost, []
    if study.HasField("cost"):
        ends = join(
            money(cost.total_lower, cost.total), " to ", money(cost.total_upper, cost.total)
        )
        uncertain = cost.HasField("total_upper") and cost.total_lower != cost.total_upper
        remark = join("95%: ", ends) if uncertain else ""
        label = "Expected life-cycle cost" if result.times else "Expected cost"
        shown.append(headline(label, money(cost.total, cost.total), remark))
    span = " over the life" if result.times else ""
    remark = join("95%: ", interval(system)) if interval(system) else "no error estimate"
    shown.append(headline(join("System ", PF, span), probability(system.pf), remark))
    bounded = 0 < system.pf_lower <= system.pf_upper < 1
    remark = (
        join("95%: ", _index(system.pf_upper), " to ", _index(system.pf_lower)) if bounded else ""
    )
    shown.append(headline(join("Reliability index ", BETA), beta(system), remark))
    remark = f"for {counted(result.cost_evaluations, 'design')}" if result.optimizer else ""
    shown.append(
        headline(
            "Model calls", number(result.model_calls, 1 if result.model_calls < 1e7 else 3), remark
        )
    )
    return shown


def _design(result: Result, study: Study) -> Html:
    rows = []
    for name in sorted(result.design, key=natural_order):
        value, variable = result.design[name], study.design.get(name, DesignVariable())
        note = _at_bound(variable, value) if result.optimizer else ""
        rows.append((name, tag("strong", exact(value)), _allowed(variable), note))
    return table(("Design variable", "Value", "Allowed", "Note"), rows, text=4)


def _allowed(variable: DesignVariable) -> Html:
    if variable.choices:
        ends = join(exact(min(variable.choices)), " to ", exact(max(variable.choices)))
        return join(counted(len(variable.choices), "choice"), ", ", ends)
    if not variable.HasField("upper"):
        return Html()
    whole = "whole numbers, " if variable.integer else ""
    return join(whole, exact(variable.lower), " to ", exact(variable.upper))


def _at_bound(variable: DesignVariable, value: float) -> str:
    ends = variable.choices or (variable.lower, variable.upper)
    for word, end in (("lower", min(ends)), ("upper", max(ends))):
        if abs(value - end) < 1e-4 * (max(ends) - min(ends)):
            return f"at its {word} bound"
    return ""


def _requirements(result: Result, study: Study) -> Html:
    def status(met: bool, word: str = "Met") -> Html:
        return tag("span.met", f"✓ {word}") if met else tag("span.missed", "✗ Not met")

    rows: list[tuple[str, ...]] = []
    for name, target in _targets(result):
        limit = join(PF, " ≤ ", probability(target.max_pf), " in each period" * target.per_period)
        if 0 < target.max_pf < 1:
            limit = join(limit, "  (", BETA, " ≥ ", _index(target.max_pf), ")")
        word = "Met" if target.pf <= target.max_pf else "Met within tolerance"
        rows.append((name, limit, probability(target.pf), status(target.met, word)))
    for name, slack in sorted(result.constraints.items()):
        rule = tag("code", study.constraint[name].require) if name in study.constraint else ""
        # An optimum sits on its active constraints, to within rounding.
        rows.append(
            (name, rule, join("slack ", number(slack, 3)), status(slack >= 0 or result.feasible))
        )
    return table(("Requirement", "Limit", "Found", "Status"), rows, text=2)
