"""`outlast analyze`, `optimize` and `reprice`."""

import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from outlast.cli import options
from outlast.cli.options import (
    Curves,
    JobId,
    Json,
    Report,
    Seed,
    Server,
    Settings,
    Store,
    StudyFile,
)
from outlast.cli.terminal import Ticker, tell
from outlast.client import Client
from outlast.errors import InvalidInput
from outlast.job import Job
from outlast.result import Result
from outlast.running import Run
from outlast.study import Study
from outlast.views import to_data, to_json

Workers = Annotated[
    int,
    typer.Option(
        metavar="N",
        help="Simulator runs at a time, here; also the default for analysis.batch. "
        "0 leaves the runs to `outlast worker`.",
    ),
]
Dask = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Send simulator runs to this Dask scheduler.")
]
Reuse = Annotated[
    list[str] | None,
    typer.Option(metavar="JOB_OR_CSV", help="Start from these earlier model runs. Repeatable."),
]
Detach = Annotated[bool, typer.Option("--detach", help="Submit, print the job's id and return.")]


def register(app: typer.Typer) -> None:
    app.command("analyze", help="Compute the reliability and cost of a study's design.")(
        _command(optimize=False)
    )
    app.command("optimize", help="Find the design of least cost that meets the targets.")(
        _command(optimize=True)
    )
    app.command()(reprice)


def _command(*, optimize: bool) -> Callable[..., None]:
    def solve(
        file: StudyFile,
        settings: Settings = None,
        seed: Seed = 0,
        json: Json = False,
        report: Report = None,
        curves: Curves = None,
        workers: Workers = 1,
        dask: Dask = None,
        reuse: Reuse = None,
        detach: Detach = False,
        server: Server = None,
        store: Store = None,
    ) -> None:
        output = Output(json, report, curves)
        output.check(detach, inputs=[file, *map(Path, reuse or [])])
        with Client(server, store=store) as client:
            study = client.load(file, options.overrides_from(settings), optimize=optimize)
            run = Run(client, optimize, seed, workers, dask, reuse)
            _solve(run, study, output, detach, Place(server, store))

    return solve


def reprice(
    job: JobId,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="A study, or part of one, whose tables replace the job's: "
            "another cost model, or how to run the simulator.",
        ),
    ] = None,
    settings: Settings = None,
    optimize: Annotated[
        bool | None,
        typer.Option(
            "--optimize/--analyze", help="Seek the best design anew, or price the job's own."
        ),
    ] = None,
    rates: Annotated[
        str | None,
        typer.Option(metavar="R1,R2,...", help="Optimize for each of these discount rates too."),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default the job's.")] = None,
    json: Json = False,
    report: Report = None,
    curves: Curves = None,
    workers: Workers = 1,
    dask: Dask = None,
    detach: Detach = False,
    server: Server = None,
    store: Store = None,
) -> None:
    """Price or optimize a finished job under other costs, reusing its model runs."""
    from outlast.cli.repricing import repriced_study

    if rates is not None and optimize is False:
        raise InvalidInput.at("--rates", "a sweep of rates optimizes; leave out --analyze")
    optimize = bool(optimize) or rates is not None
    output = Output(json, report, curves)
    output.check(detach, inputs=[file] if file else [])
    with Client(server, store=store) as client:
        earlier = client.get(job)
        study = repriced_study(client, earlier, file, settings, rates, optimize=optimize)
        run = Run(client, optimize, earlier.seed if seed is None else seed, workers, dask, earlier)
        _solve(run, study, output, detach, Place(server, store))


@dataclass(frozen=True)
class Output:
    """What is done with a result."""

    json: bool = False
    report: Path | None = None
    curves: Path | None = None

    def check(self, detach: bool, inputs: list[Path]) -> None:
        taken = {os.path.realpath(path) for path in inputs}
        for flag, path in (("--report", self.report), ("--curves", self.curves)):
            if path and detach:
                raise InvalidInput.at(
                    flag, "a detached job has no result yet; see `outlast report`"
                )
            options.check_writable(path, flag)
            if path and os.path.realpath(path) in taken:
                raise InvalidInput.at(flag, f"{path} is in use by this command; name another file")
            taken |= {os.path.realpath(path)} if path else set()

    def show(self, result: Result) -> None:
        if self.json:
            print(result.to_json())
        else:
            from outlast.cli.display import show_result

            show_result(result)

    def deliver(self, result: Result) -> None:
        # The result comes first, so that a file that cannot be written does not lose it.
        self.show(result)
        if self.curves:
            result.save_curves(self.curves)
            tell(f"wrote {self.curves}")
        if self.report:
            result.save_report(self.report, command=shlex.join(["outlast", *sys.argv[1:]]))
            tell(f"wrote {self.report}")
        # An analysis that finds a target missed has still done what it was asked.
        if not result.converged or (result.optimizer and not result.feasible):
            raise typer.Exit(3)


@dataclass(frozen=True)
class Place:
    """Where a job is kept, as the command line said it."""

    server: str | None
    store: Path | None

    def command(self, *words: str) -> str:
        flags = ["--server", self.server] if self.server else []
        flags = flags or (["--store", str(self.store)] if self.store else [])
        return shlex.join(["outlast", *words, *flags])

    def fate_of(self, job: Job) -> str:
        if self.server or (not self.store and os.environ.get("OUTLAST_SERVER")):
            fate = "goes on at the server"
            fate += ", or waits for its simulator" if job.message.HasField("model") else ""
        else:
            fate = "is paused, unless another command is using its store"
        return (
            f"Interrupted. Job {job.id} {fate}. No finished model run is lost.\n"
            f"  To resume: run the same command again\n"
            f"  To cancel: {self.command('jobs', 'cancel', job.id)}"
        )


def _solve(run: Run, study: Study, output: Output, detach: bool, place: Place) -> None:
    if output.curves and not study.message.HasField("time"):
        raise InvalidInput.at("--curves", "a study with no time table has no curves")
    if detach:
        job = run.detached(study)
        run.client.close(linger=True)
        print(to_json(to_data(job.message)) if output.json else job.id)
        tell(f"To follow it: {place.command('jobs', 'watch', job.id)}")
        if job.message.HasField("model"):
            tell("Its simulator runs wait for `outlast worker`, or for `outlast ask` and `tell`.")
        return
    jobs: list[Job] = []

    def announce(job: Job) -> None:
        jobs.append(job)
        if job.resumed or output.json or not run.workers:
            tell(f"{'resuming job' if job.resumed else 'job'} {job.id}")

    run.on_submit = announce
    try:
        with Ticker() as ticker:
            result = run.to_end(study, ticker.hear)
    except KeyboardInterrupt:
        tell(place.fate_of(jobs[0]) if jobs else "Interrupted before the job began.")
        raise
    output.deliver(result)
