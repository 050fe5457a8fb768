"""`outlast fit`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from outlast.cli.options import Json, Server, Store


def register(app: typer.Typer) -> None:
    app.command()(fit)


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def fit(
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", readable=False, help="A CSV, TSV or xlsx file.")
    ],
    column: Annotated[
        list[str] | None,
        _option(
            "HEADING", "The column to fit, if there is a choice. Repeat it, or use *, for several."
        ),
    ] = None,
    name: Annotated[
        str | None, _option("TEXT", "Its name in the study; the heading by default.")
    ] = None,
    distribution: Annotated[str | None, _option("FAMILY", "Fit only this family.")] = None,
    process: Annotated[
        str | None, _option("gaussian|gbm", "Fit a process to readings over time.")
    ] = None,
    time: Annotated[str | None, _option("HEADING", "The column of times or dates.")] = None,
    time_unit: Annotated[
        str | None,
        _option("UNIT", "For dates: years (the default), days, hours and so on."),
    ] = None,
    group: Annotated[
        str | None,
        _option("HEADING", "A column that says which series a row belongs to."),
    ] = None,
    correlation: Annotated[
        str | None, _option("FUNCTION", "Fit only this correlation function.")
    ] = None,
    sheet: Annotated[str | None, _option("TITLE", "The workbook's sheet.")] = None,
    encoding: Annotated[
        str | None, _option("NAME", "The file's code page, such as cp1253.")
    ] = None,
    decimal: Annotated[str | None, _option(".|,", "The decimal mark.")] = None,
    date_order: Annotated[str | None, _option("dmy|mdy", "What 01/02/2024 means.")] = None,
    as_json: Json = False,
    server: Server = None,
    store: Store = None,
) -> None:
    """Fit a distribution or a process to measurements, and print a block to paste into a study."""
    from outlast import fitting

    # `fit` checks these against their choices.
    chosen: dict[str, Any] = {"process": process, "decimal": decimal, "date_order": date_order}
    fitted = fitting.fit(
        table,
        column,
        name=name,
        distribution=distribution,
        correlation=correlation,
        time=time,
        time_unit=time_unit,
        group=group,
        sheet=sheet,
        encoding=encoding,
        server=server,
        store=store,
        **chosen,
    )
    if as_json:
        print(json.dumps(fitted.to_dict(), indent=2))
        return
    if sys.stdout.isatty():
        print(fitted.toml, end="")
        return
    # On its way into a study file, which is UTF-8 whatever the locale.
    sys.stdout.buffer.write(fitted.toml.encode())
    for warning in fitted.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
