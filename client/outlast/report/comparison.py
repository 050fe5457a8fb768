"""Several jobs side by side: their answers, and what differs in their studies."""

import base64
import io
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import cycle, product
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from outlast.findings import samples_formulas
from outlast.job import Job
from outlast.plots import style
from outlast.report.decision import beta, interval, money
from outlast.report.document import document, masthead_of, sections, styles
from outlast.report.markup import BETA, PF, Html, exact, join, probability, table, tag, whole
from outlast.text import natural_order
from outlast.v1.result_pb2 import Result

Row = list[str]

_COLOURS = style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY, style.RED
_ABSENT = "–"


def comparison_page(jobs: Sequence[Job]) -> str:
    """One self-contained page. Each job must hold its result, if it has one."""
    title = f"Comparison of {len(jobs)} jobs"
    return document(title, masthead_of("Outlast"), comparison(jobs), head=styles("comparison.css"))


def comparison(jobs: Sequence[Job]) -> Html:
    header = ["", *(tag("code", job.id) for job in jobs)]

    def side_by_side(rows: Sequence[Row]) -> Html:
        shown = [[cell or _ABSENT for cell in row] for row in rows if any(row[1:])]
        return tag("div.compared", table(header, shown, text=len(header))) if shown else Html()

    differences = side_by_side(_differences(jobs)) or tag("p", "The studies are the same.")
    return sections(
        answers=("Answers", side_by_side(_answers(jobs))),
        differences=("What differs in the studies", differences),
        time=("Reliability over time", _over_time(jobs)),
        designs=("Designs", side_by_side(_by_name(jobs, _design))),
        modes=("Failure modes", side_by_side(_by_name(jobs, _mode_probabilities))),
        warnings=("Warnings", _warnings(jobs)),
    )


def _answers(jobs: Sequence[Job]) -> list[Row]:
    def row(label: str, cell: Callable[[Result], str]) -> Row:
        return [label, *(cell(j.message.result) if j.state == "succeeded" else "" for j in jobs)]

    return [
        ["Title", *(job.title for job in jobs)],
        ["Job", *(f"{job.kind}, seed {job.seed}" for job in jobs)],
        ["State", *map(_state, jobs)],
        row(join("System ", PF), lambda result: probability(result.system.pf)),
        row("95% interval", lambda result: interval(result.system)),
        row(BETA, lambda result: beta(result.system)),
        row("Requirements", _requirements),
        row("Cost", lambda r: money(r.cost.total, r.cost.total) if r.cost.total else ""),
        row(
            "Method", lambda result: " over ".join(filter(None, [result.optimizer, result.method]))
        ),
        ["Model calls", *map(_model_calls, jobs)],
        row("Reused calls", lambda result: whole(result.reused_calls) * bool(result.reused_calls)),
    ]


def _model_calls(job: Job) -> str:
    result = job.message.result
    if job.state != "succeeded" or samples_formulas(result, job.study.message):
        return ""
    return whole(result.model_calls)


def _state(job: Job) -> str:
    if job.state != "succeeded":
        return tag("span.missed", job.state) if job.state == "failed" else job.state
    return "converged" if job.message.result.converged else tag("span.unsure", "not converged")


def _requirements(result: Result) -> str:
    modes = [result.system, *result.limit_states.values()]
    if not (result.constraints or any(mode.HasField("target") for mode in modes)):
        return ""
    return tag("span.met", "✓ Met") if result.feasible else tag("span.missed", "✗ Not met")


def _design(result: Result) -> dict[str, str]:
    return {name: exact(value) for name, value in result.design.items()}


def _mode_probabilities(result: Result) -> dict[str, str]:
    return {name: probability(mode.pf) for name, mode in result.limit_states.items()}


def _by_name(jobs: Sequence[Job], cells: Callable[[Result], Mapping[str, str]]) -> list[Row]:
    return _rows([cells(job.message.result) for job in jobs])


def _rows(columns: Sequence[Mapping[str, str]]) -> list[Row]:
    names = sorted({name for column in columns for name in column}, key=natural_order)
    return [[name, *(column.get(name, "") for column in columns)] for name in names]


def _differences(jobs: Sequence[Job]) -> list[Row]:
    studies = []
    for job in jobs:
        keys = dict(_flattened(job.study.to_dict()))
        keys.pop("title", None)
        if fingerprint := job.message.model.fingerprint:
            keys["model.fingerprint"] = fingerprint
        studies.append(keys)
    differing = (row for row in _rows(studies) if len(set(row[1:])) > 1)
    return [[cell and tag("code", cell) for cell in row] for row in differing]


def _flattened(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Each value with its key, as `--set` writes them."""
    if isinstance(value, Mapping) and value:
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        for index, item in enumerate(value):
            yield from _flattened(item, f"{key}[{index}]")
    else:
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _warnings(jobs: Sequence[Job]) -> Html:
    items = [
        tag("li", tag("code", job.id), ": ", warning)
        for job in jobs
        for warning in filter(None, [job.message.failure.message, *job.message.result.warnings])
    ]
    return tag("ul.warnings", *items) if items else Html()


def _over_time(jobs: Sequence[Job]) -> Html:
    results = {job.id: job.message.result for job in jobs}
    curves = {name: result for name, result in results.items() if any(result.system.cumulative)}
    if not curves:
        return Html()
    svg = io.BytesIO()
    settings = {"svg.hashsalt": "comparison"}  # for a repeatable file
    with matplotlib.style.context(["default", style.STYLE, settings]):
        figure = Figure((7.2, 2.8), layout="constrained")
        axes = figure.add_subplot()
        looks = cycle(product(["-", "--", ":"], _COLOURS))
        for (name, result), (dashes, colour) in zip(curves.items(), looks, strict=False):
            times, system = result.times, result.system
            pf = [value or float("nan") for value in system.cumulative]  # no 0 on a log scale
            axes.plot(times, pf, dashes, color=colour, label=name)
            if system.cumulative_upper:
                band: dict[str, Any] = style.BAND | {"color": colour}
                axes.fill_between(times, system.cumulative_lower, system.cumulative_upper, **band)
        style.probability_axis(
            axes.yaxis, (p for r in curves.values() for p in r.system.cumulative)
        )
        axes.set(xlabel="Time, t", ylabel="System Pf")
        axes.margins(x=0)
        style.legend(axes, columns=5)
        figure.savefig(svg, format="svg", metadata={"Date": None})
    caption = "The probability that the system has failed by time t, with its 95% band."
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    picture = Html(f'<img src="{source}" alt="{caption}">')
    return tag("figure", picture, tag("figcaption", caption))
