"""What the command line says of the work that is left, and collapses in tables of runs."""

from datetime import UTC, datetime

import pytest

from outlast import Event, InvalidInput, Job, Progress, Study, wire
from outlast.cli import progress as cli_progress
from outlast.cli.job_listing import show_jobs
from outlast.cli.terminal import Ticker, describe_progress
from outlast.durations import describe_duration
from outlast.evaluation_files import read_answers, read_evaluations, write_evaluations
from outlast.v1 import result_pb2
from outlast.v1 import service_pb2 as pb
from tests.servers import wait_until

LEFT = result_pb2.Progress(stage="learning", calls_remaining=40, seconds_remaining=12_000)


@pytest.mark.parametrize(
    ("seconds", "said"),
    [(0.2, "1 s"), (59.7, "1 min"), (3599, "59 min 59 s"), (3601, "1 h"), (180_000, "2 d 2 h")],
)
def test_a_duration_has_its_two_largest_units(seconds, said):
    assert describe_duration(seconds) == said


@pytest.mark.parametrize(
    ("stage", "said"), [("sampling", "+/- 4.0%"), ("optimizing", "(surrogate error 4.0%)")]
)
def test_only_a_sampled_pf_is_shown_with_an_interval(stage, said):
    progress = Progress(result_pb2.Progress(stage=stage, pf=0.002, error=0.04))
    assert describe_progress(progress) == f"{stage}, Pf 0.002 {said}"


def test_the_listing_shows_each_jobs_outlook(capsys):
    running = pb.Job(id="a", state=pb.JOB_STATE_RUNNING, progress=LEFT, title="[bold]tie")
    queued = pb.Job(id="b", state=pb.JOB_STATE_QUEUED, queue_position=3)
    show_jobs([Job(None, running), Job(None, queued)])
    _, first, second = capsys.readouterr().out.splitlines()
    assert first.endswith("[bold]tie  about 40 calls and 3 h 20 min to go")
    assert second.endswith("number 3 in the queue")


def test_the_progress_line_shows_the_place_in_the_queue_and_then_what_is_left(monkeypatch):
    shown, now = [], datetime.now(UTC)
    monkeypatch.setattr(Ticker, "hear", lambda _, event: shown.append(event.state))
    monkeypatch.setattr(cli_progress, "_SECONDS_BETWEEN_LOOKS", 0.01)
    monkeypatch.setattr(Job, "status", lambda job: job)
    with cli_progress.JobTicker() as ticker:
        ticker.follow(Job(None, pb.Job(state=pb.JOB_STATE_QUEUED, queue_position=2)))
        ticker.hear(Event(1, now, state="queued"))
        wait_until(lambda: "number 2 in the queue" in shown)
        ticker.hear(Event(2, now, progress=Progress(LEFT)))
    assert shown[-1] == "learning, about 40 calls and 3 h 20 min to go"


@pytest.mark.parametrize(("model", "line"), [(None, "sampling"), ({}, "sampling, 2,000,000 calls")])
def test_points_of_formulas_are_not_shown_as_calls(monkeypatch, model, line):
    shown = []
    monkeypatch.setattr(Ticker, "hear", lambda _, event: shown.append(event.state))
    progress = Progress(type(LEFT)(stage="sampling", model_calls=2_000_000))
    with cli_progress.JobTicker() as ticker:
        ticker.follow(Job(None, pb.Job(state=pb.JOB_STATE_SUCCEEDED, model=model)))
        ticker.hear(Event(1, datetime.now(UTC), progress=progress))
    assert shown == [line]


@pytest.mark.parametrize("trajectory", [False, True])
def test_a_table_carries_collapses_to_a_study_that_counts_them(tmp_path, trajectory):
    def point(**values):
        return wire.to_point({n: (x, x + 1) if trajectory else x for n, x in values.items()})

    model = {"inputs": ["x"], "outputs": ["y"], "trajectory": trajectory}
    widen, collapse = (
        Study(model=model | {"on_failure": policy}).message for policy in ("widen", "collapse")
    )
    runs = [
        pb.Evaluation(inputs=point(x=1), error="diverged", interrupted=False),
        pb.Evaluation(inputs=point(x=2), outputs=point(y=4)),
        pb.Evaluation(inputs=point(x=3), error="timed out", interrupted=True),
        pb.Evaluation(inputs=point(x=4), error="unsaid"),
    ]
    numbered = [pb.Evaluation(number=number) for number in (1, 2, 3, 4)]
    for row, run in zip(numbered, runs, strict=True):
        row.MergeFrom(run)
    write_evaluations(path := tmp_path / "runs.csv", numbered, widen.model)
    assert read_evaluations(path, collapse) == runs[:2]
    assert read_evaluations(path, widen) == runs[1:2]
    told = read_answers(path, pb.Job(model=collapse.model))
    assert [each.interrupted for each in told if each.error] == [False, True, True]

    path.write_text(path.read_text("utf-8").replace(",no", ",perhaps"), "utf-8")
    with pytest.raises(InvalidInput, match="yes or no, not 'perhaps'"):
        read_evaluations(path, collapse)
