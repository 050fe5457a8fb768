"""`outlast analyze`, `optimize` and `reprice`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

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
from outlast.cli.solving import Output, Place, solve, solve_file
from outlast.client import Client
from outlast.errors import InvalidInput
from outlast.running import Run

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
    def command(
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
        solve_file(
            file,
            optimize=optimize,
            settings=settings,
            seed=seed,
            json=json,
            report=report,
            curves=curves,
            workers=workers,
            dask=dask,
            reuse=reuse,
            detach=detach,
            server=server,
            store=store,
        )

    return command


def reprice(
    job: JobId,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE",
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
    """Price a finished job under other costs, reusing its model runs."""
    from outlast.cli.repricing import repriced_study

    if rates is not None and optimize is False:
        raise InvalidInput.at("--rates", "a sweep of rates optimizes; leave out --analyze")
    optimize = bool(optimize) or rates is not None
    output = Output(json, report, curves)
    output.check(detach, inputs=[file] if file else [])
    with Client(server, store=store) as client:
        earlier = client.get(job)
        study = repriced_study(client, earlier, file, settings, rates, optimize=optimize)
        run = Run(
            client.connection,
            optimize,
            earlier.seed if seed is None else seed,
            workers,
            dask,
            earlier,
        )
        solve(run, study, output, detach, Place(server, store))
