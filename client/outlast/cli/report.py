"""`outlast report`."""

from pathlib import Path
from typing import Annotated

import typer

from outlast.cli.options import Curves, JobId, Server, Store, check_writable
from outlast.errors import OutlastError


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    job: JobId,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Where to write it; JOB.html by default."
        ),
    ] = None,
    curves: Curves = None,
    server: Server = None,
    store: Store = None,
) -> None:
    """Write a finished job's report: one HTML page that works offline and prints well."""
    from outlast.client import Client

    check_writable(output, "--output")
    check_writable(curves, "--curves")
    with Client(server, store=store) as client:
        found = client.get(job)
        if not found.finished:
            raise OutlastError(f"job {found.id} is {found.state}, and has no result yet")
        result = found.result()
    output = output or Path(f"{result.job_id}.html")
    result.save_report(output)
    typer.echo(output)
    if curves:
        result.save_curves(curves)
        typer.echo(curves)
