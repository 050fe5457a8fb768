"""One call for one answer."""

from collections.abc import Callable

from outlast.client import Client, File, Model, Reuse, StudySource
from outlast.result import Check, Progress, Result


def analyze(
    study: StudySource,
    *,
    seed: int = 0,
    server: str | None = None,
    store: File | None = None,
    model: Model | None = None,
    workers: int = 1,
    dask: str | None = None,
    reuse: Reuse = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """The reliability and cost of a study's design. After an interruption, the same call resumes.

    Args:
        study: A `Study`, the path of a study file, or a dict with a study file's keys.
        seed: Fixes the result.
        server: HOST:PORT. By default a private server starts and stops by itself.
        store: The folder in which the private server keeps its jobs.
        model: The simulator, in place of one that the study's `model` table names.
        workers: How many simulator runs at a time; 0 leaves them to `outlast worker`.
        dask: The address of a Dask scheduler to send the simulator runs to.
        reuse: Earlier results, jobs, job ids or CSV files whose evaluations to start from.
        progress: Called, in this thread, with each `Progress`.

    Raises:
        InvalidInput: The study or an argument is at fault; `.problems` lists every fault.
        JobFailed: The job ended without a result.
        ServerError: The server could not be reached, or refused.
    """
    with Client(server, store=store) as client:
        return client.run(
            study,
            seed=seed,
            model=model,
            workers=workers,
            dask=dask,
            reuse=reuse,
            progress=progress,
        )


def optimize(
    study: StudySource,
    *,
    seed: int = 0,
    server: str | None = None,
    store: File | None = None,
    model: Model | None = None,
    workers: int = 1,
    dask: str | None = None,
    reuse: Reuse = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """The design of least expected cost that meets the targets. Arguments are as for `analyze`.

    If no design meets them, the result holds the least-violating one and is not `feasible`.
    """
    with Client(server, store=store) as client:
        return client.run(
            study,
            optimize=True,
            seed=seed,
            model=model,
            workers=workers,
            dask=dask,
            reuse=reuse,
            progress=progress,
        )


def check(
    study: StudySource,
    *,
    server: str | None = None,
    store: File | None = None,
    model: Model | None = None,
    optimize: bool = False,
    run: bool = False,
) -> Check:
    """Validate a study for an analysis, or an optimization, and say how its inputs were understood.

    With `run`, also run the outside simulator once at the inputs' means. Raises `InvalidInput`.
    """
    with Client(server, store=store) as client:
        return client.check(study, optimize=optimize, model=model, run=run)
