"""The dashboard's own pages: the list of jobs, and one job."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from html import escape
from urllib.parse import urlencode

from outlast.dashboard.history import History, interval_of
from outlast.durations import describe_duration
from outlast.job import Event, Job
from outlast.report.decision import decision, money
from outlast.report.document import sections
from outlast.report.figures import Figures
from outlast.report.markup import (
    PF,
    Html,
    between,
    counted,
    exact,
    facts,
    join,
    percent,
    probability,
    table,
    tag,
    whole,
)
from outlast.text import natural_order
from outlast.v1.result_pb2 import Progress

_TONES = {"running": "met", "failed": "missed", "paused": "unsure"}
_LONGEST_FORECAST = timedelta(days=3650)


def link(text: str, page: str, **query: str) -> Html:
    return tag("a", text, href=f"{page}?{urlencode(query)}" if query else page)


def job_list(jobs: Sequence[Job], standing: Callable[[Job], Progress], older: Html) -> Html:
    """`standing` gives a job's calls and Pf."""
    if not jobs:
        return tag("p", "There are no jobs yet.")
    rows = [
        (
            _tick_box(job),
            link(tag("code", job.id), "job", id=job.id),
            job.title or job.kind,
            _state(job),
            tag("span", _moment(job.created)),
            _expected_end(job) and tag("span", _expected_end(job)),
            whole(progress.model_calls) * bool(progress.model_calls and _has_model(job)),
            probability(progress.pf) if progress.HasField("pf") else "",
        )
        for job, progress in zip(jobs, map(standing, jobs), strict=True)
    ]
    header = (
        "",
        "Job",
        "Title",
        "State",
        "Submitted",
        "Expected end",
        "Calls",
        PF,
    )
    listing = tag("div.jobs", table(header, rows, text=6))
    return tag("form", listing, tag("nav", tag("button", "Compare"), older), action="compare")


def job_page(job: Job, history: History) -> Html:
    """`job` holds its result, if it has one."""
    message, done = job.message, job.state == "succeeded"
    whose = ", for whichever design was being tried" if job.kind == "optimize" else ""
    caption = f"The estimate and its interval, call by call{whose}."
    if done:
        chart = Figures(message.result, job.study.message).row(2.6, convergence=caption)
    else:
        chart = history.chart(caption)
    warnings = [tag("li", warning) for warning in message.result.warnings]
    return join(
        tag("nav", link("Full report", "report", id=job.id)) if done else "",
        decision(message.result, job.study.message) if done else _headlines(job),
        tag("pre", message.failure.message) if message.failure.message else "",
        sections(
            warnings=("Warnings", tag("ul.warnings", *warnings) if warnings else Html()),
            job=("Job", _facts(job)),
            convergence=("Convergence", chart),
            design=("Best design so far", Html() if done else _design(message.progress)),
            workers=("Workers", _workers(job)),
            failures=("Failed runs", _failures(history)),
        ),
    )


def _tick_box(job: Job) -> Html:
    box = f'name="job" value="{escape(job.id)}" id="compare-{escape(job.id)}"'
    return Html(f'<input type="checkbox" {box} aria-label="Compare {escape(job.id)}">')


def _state(job: Job) -> Html:
    text = f"queued, number {whole(job.queue_position)}" if job.queue_position else job.state
    return tag(f"span.{_TONES[job.state]}" if job.state in _TONES else "span", text)


def _moment(moment: datetime) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M}"


def _expected_end(job: Job) -> str:
    progress = job.message.progress
    if not progress.HasField("seconds_remaining"):
        return ""
    if progress.seconds_remaining > _LONGEST_FORECAST.total_seconds():
        return "in over ten years"
    return _moment(datetime.now() + timedelta(seconds=progress.seconds_remaining))


def _has_model(job: Job) -> bool:
    return job.message.HasField("model")


def _headlines(job: Job) -> Html:
    progress, items = job.message.progress, []
    if progress.HasField("pf"):
        bounds = interval_of(progress)
        below = between(*bounds) if bounds else "no interval yet"
        if bounds and progress.stage != "sampling":
            below = join("a rough sample; surrogate error ", percent(progress.error))
        items.append((join(PF, " so far"), probability(progress.pf), below))
    if progress.HasField("cost"):
        tried = f"{counted(progress.cost_evaluations, 'design')} tried"
        items.append((join("Best cost so far"), money(progress.cost, progress.cost), tried))
    more = f"about {whole(progress.calls_remaining)} to go" * bool(progress.calls_remaining)
    label = "Model calls" if _has_model(job) else "Formula evaluations"
    items.append((join(label), join(whole(progress.model_calls)), more))
    if end := _expected_end(job):
        left = describe_duration(progress.seconds_remaining)
        items.append((join("Time to go"), join(left), f"expected end {end}"))
    boxes = (
        tag("div", tag("span", label), tag("strong", value), tag("small", note))
        for label, value, note in items
    )
    return tag("div.headlines", *boxes)


def _facts(job: Job) -> Html:
    message = job.message
    awaited = message.awaited_evaluations
    return facts(
        [
            ("State", _state(job)),
            ("Stage", "" if job.finished else message.progress.stage),
            ("Working on", "" if job.finished else message.progress.activity),
            ("Waiting for", counted(awaited, "simulator run") if awaited else ""),
            ("Job", join(tag("code", job.id), f" ({job.kind}, seed {job.seed})")),
            ("Submitted", _moment(job.created)),
            ("Finished", _moment(message.finish_time.ToDatetime(UTC)) if job.finished else ""),
        ]
    )


def _design(progress: Progress) -> Html:
    names = sorted(progress.design, key=natural_order)
    return facts((name, exact(progress.design[name])) for name in names) if names else Html()


def _workers(job: Job) -> Html:
    if job.finished or not job.message.HasField("model"):
        return Html()
    rows = [
        (
            worker.name,
            whole(worker.running),
            whole(worker.capacity),
            describe_duration(worker.longest_seconds) if worker.running else "",
        )
        for worker in job.message.workers
    ]
    header = ("Worker", "Running", "Room for", "Longest run so far")
    return table(header, rows) or tag("p", "No worker is connected.")


def _failures(history: History) -> Html:
    shown, count = len(history.failures), history.failure_count
    note = tag("p.note", f"The latest {shown} of {whole(count)}.") if count > shown else ""
    return join(note, *map(_failure, reversed(history.failures)))


def _failure(event: Event) -> Html:
    failed = event.failed_attempt
    assert failed
    fate = "tried again" if failed.retrying else "given up"
    label = f"{_moment(event.time)}: run {failed.number}, attempt {failed.attempt}, {fate}. "
    summary = tag("summary", label, tag("code", failed.error.strip().partition("\n")[0]))
    return tag("details", summary, tag("pre", failed.error), id=f"failure-{event.sequence}")
