"""What the accuracy benchmarks share: one run for each core, and Markdown tables."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import TypeVar

Case = TypeVar("Case")
Outcome = TypeVar("Outcome")


def on_every_core(run: Callable[[Case], Outcome], cases: Iterable[Case]) -> Iterator[Outcome]:
    """In order. Each run has one thread; no answer depends on that."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OUTLAST_THREADS="1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        yield from pool.map(run, cases)


def header(*titles: str) -> None:
    print("\n| " + " | ".join(titles) + " |\n|" + "---|" * len(titles), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def against(value: float, goal: float | None) -> str:
    """The figure, in bold if it misses its goal."""
    return f"**{value:g}**" if goal is not None and value > goal else f"{value:g}"


def chosen(names: Sequence[str], everything: Iterable[str]) -> list[str]:
    return [name for name in everything if not names or name in names]
