"""The body of the report. A section that returns nothing is left out."""

from dataclasses import dataclass

from outlast import findings
from outlast.plots import costs
from outlast.report.decision import STOP_REASONS, beta, interval, money
from outlast.report.figures import Figures
from outlast.report.markup import (
    BETA,
    PF,
    Html,
    between,
    counted,
    exact,
    facts,
    fixed,
    formula,
    join,
    number,
    percent,
    probability,
    table,
    tag,
    whole,
)
from outlast.text import natural_order
from outlast.v1.result_pb2 import DesignPoint, Result
from outlast.v1.study_pb2 import LimitState, Study

_MOST_PERIODS = 60
_MOST_FRONT_ROWS = 15
_MOST_DESIGN_COLUMNS = 5


@dataclass(frozen=True)
class Sections:
    result: Result
    study: Study
    figures: Figures

    def over_time(self) -> Html:
        band = ", with its 95% band," if self.result.system.cumulative_upper else ""
        return join(
            self.figures.row(
                pf=f"The probability that the system has failed by time t{band} and that it is in "
                "a failed state at t.",
                beta="The same, as a reliability index. Higher is safer.",
            ),
            self.figures.row(
                1.7,
                hazard="The probability of failure in each period, given survival to its start.",
            ),
        )

    def failure_modes(self) -> Html:
        result, several = self.result, len(self.result.limit_states) > 1
        rows: list[tuple[str, ...]] = [
            (
                name,
                formula(self.study.limit_state.get(name, LimitState()).fails_when),
                probability(mode.pf),
                interval(mode),
                beta(mode),
                percent(mode.share) if several and mode.HasField("share") else "",
            )
            for name, mode in sorted(result.limit_states.items(), key=lambda m: (-m[1].pf, m[0]))
        ]
        if several:
            rule, system = self.study.system.fails_when, result.system
            when = formula(rule) or "any of these"
            rows.append(
                ("System", when, probability(system.pf), interval(system), beta(system), "")
            )
        header = ("Limit state", "Fails when", PF, "95% interval", BETA, "Share")
        caption = "The probability of each way to fail. An arrowhead marks one below the scale."
        notes = []
        if any(row[-1] for row in rows):
            notes += ["Share is the part of the system's failures that each brings about. "]
        if result.HasField("bounds"):
            first = between(result.bounds.first_order_lower, result.bounds.first_order_upper)
            second = between(result.bounds.second_order_lower, result.bounds.second_order_upper)
            notes += ["Classical bounds on the system: ", first, " (first order) and "]
            notes += [second, " (second order)."]
        return join(
            table(header, rows, text=2, total=several),
            tag("p.note", *notes) if notes else "",
            self.figures.row(modes=caption) if several else "",
            self.figures.row(pf_by_mode="The likeliest ways to fail, over time."),
        )

    def cost(self) -> Html:
        cost, terms = self.result.cost, costs.terms(self.result)
        if len(terms) < 2 and "failure" not in terms:
            return Html()
        shares = all(amount >= 0 for amount in terms.values())

        def row(label: str, amount: float) -> tuple[str, str, str]:
            return label, money(amount, cost.total), percent(amount / cost.total) if shares else ""

        rows = []
        for term, amount in terms.items():
            rows.append(row(costs.term_label(term), amount))
            if term == "failure" and len(cost.failure_by_mode) > 1:
                by_mode = sorted(cost.failure_by_mode.items())
                rows += [row(tag("span.part", "of which ", name), part) for name, part in by_mode]
        header = ("Term", "Present value", "Share")
        by_term = table(header, [*rows, row("Total", cost.total)], total=True)
        return join(
            self.figures.beside(by_term, "cost", "The expected cost, by term."),
            self.figures.row(cost_by_period="The present value of what falls in each period."),
            self._periods(),
        )

    def _periods(self) -> Html:
        cost, terms = self.result.cost, costs.running_terms(self.result)
        if not terms or not 1 < len(cost.periods) <= _MOST_PERIODS:
            return Html()
        hazards = dict(zip(self.result.period_ends, self.result.system.hazard, strict=False))
        largest = max(abs(getattr(period, term)) for period in cost.periods for term in terms)
        scale = min(abs(cost.total), 100 * largest)
        rows = [
            (
                str(index),
                exact(period.end),
                fixed(period.discount_factor, 4),
                probability(hazards[period.end]) if period.end in hazards else "",
                *(money(getattr(period, term), scale) for term in terms),
            )
            for index, period in enumerate(cost.periods, 1)
        ]
        header = (
            "Period",
            "Ends at",
            "Discount",
            join(PF, " in it"),
            *map(costs.term_label, terms),
        )
        note = join("Each period's ", PF, " is smoothed over time, and its cost is as sampled.")
        smoothed = hazards and any(period.failure for period in cost.periods)
        return join(table(header, rows), tag("p.note", note) if smoothed else "")

    def search(self) -> Html:
        path = "The cost of each design that the optimizer evaluated."
        if len(self.result.path) < self.result.cost_evaluations:
            path = f"The cost of {len(self.result.path)} of the designs evaluated."
        path += " These are the search's estimates; the design reported was checked afresh."
        if len(self.result.design) == 1:
            return self.figures.row(path=path, cost_map="The same costs, against the design.")
        where = "Each line is one design; the darker, the cheaper."
        if len(self.result.design) == 2:
            where = "Where those designs lie. The shading is interpolated between them."
        return join(self.figures.row(path=path), self.figures.row(3.4, cost_map=where))

    def front(self) -> Html:
        front = sorted(self.result.front, key=lambda point: point.pf)
        count = min(len(front), _MOST_FRONT_ROWS)
        picks = [round(i * (len(front) - 1) / max(1, count - 1)) for i in range(count)]
        some = tag("p.note", f"The table shows {count} of the {len(front)} designs on the front.")
        return join(
            self.figures.row(front="The designs that no other beats on both cost and Pf."),
            self._designs("Design", [(str(index + 1), front[index]) for index in picks]),
            some if count < len(front) else "",
        )

    def sweep(self) -> Html:
        points = sorted(self.result.sweep, key=lambda point: point.discount_rate)
        return join(
            self.figures.row(sweep="The cost of the best design at each discount rate."),
            self._designs("Rate", [(f"{100 * p.discount_rate:g}%", p.optimum) for p in points]),
        )

    def _designs(self, heading: str, points: list[tuple[str, DesignPoint]]) -> Html:
        names = sorted(self.result.design, key=natural_order)
        apart = len(names) <= _MOST_DESIGN_COLUMNS

        def values(point: DesignPoint) -> list[Html]:
            if apart:
                return [exact(point.design[name]) for name in names]
            pairs = (tag("span.setting", f"{n} = ", number(point.design[n])) for n in names)
            return [join(*(join(pair, " ") for pair in pairs))]

        rows = [
            (
                label,
                *values(point),
                money(point.cost, self.result.cost.total),
                probability(point.pf),
                "" if point.feasible else tag("span.missed", "✗ Infeasible"),
            )
            for label, point in points
        ]
        header = (heading, *(names if apart else ["Values"]), "Cost", PF, "Status")
        return table(header, rows, text=1 if apart else 2)

    def convergence(self) -> Html:
        result, analysis, system = self.result, self.study.analysis, self.result.system
        reached = ""
        if system.HasField("pf_upper") and system.pf:
            half_width = (system.pf_upper - system.pf_lower) / 2
            reached = f"; ±{half_width / system.pf:.1%} reached on the system"
        tolerance = analysis.tolerance if analysis.HasField("tolerance") else 0.05
        calls = [
            whole(result.model_calls),
            f"{whole(result.failed_calls)} of them failed" * bool(result.failed_calls),
            f"{whole(result.reused_calls)} more reused from earlier runs"
            * bool(result.reused_calls),
        ]
        free = findings.samples_formulas(result, self.study)
        noise = [
            f"{output}, with a standard deviation of {result.noise[output]:.3g}"
            for output in sorted(result.noise, key=natural_order)
        ]
        covered = (
            "Intervals cover the error of sampling, of any surrogate and of the time grid. They do "
            "not cover error in the model itself, or in the distributions given to it."
        )
        bounded = system.HasField("pf_upper")
        whose = ", for whichever design was being tried" if result.optimizer else ""
        return join(
            facts(
                [
                    ("Why it stopped", STOP_REASONS.get(result.stop_reason, "")),
                    ("Analysis method", result.method),
                    (
                        "Optimizer",
                        result.optimizer
                        and f"{result.optimizer}, {counted(result.cost_evaluations, 'design')}",
                    ),
                    (
                        "Tolerance",
                        join(f"±{100 * tolerance:g}% of ", PF, f" asked{reached}")
                        if bounded
                        else "",
                    ),
                    (
                        "The interval rests on",
                        findings.INTERVAL_BASES.get(result.interval_basis, ""),
                    ),
                    ("Noise averaged out", "; ".join(noise)),
                    ("Model calls", "" if free else "; ".join(filter(None, calls))),
                    ("Samples", whole(result.samples) * bool(result.samples)),
                    ("Time grid", counted(result.time_nodes, "instant") * (result.time_nodes > 1)),
                ]
            ),
            self.figures.row(convergence=f"The estimate as the run went on{whose}."),
            tag("p.note", covered) if bounded else "",
        )

    def warnings(self) -> Html:
        items = [tag("li", warning) for warning in self.result.warnings]
        return tag("ul.warnings", *items) if items else Html()
