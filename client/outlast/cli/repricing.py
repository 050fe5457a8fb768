"""The study that `outlast reprice` makes from a finished job's."""

import re
from pathlib import Path

from outlast.client import Client
from outlast.errors import InvalidInput
from outlast.job import Job
from outlast.study import Study
from outlast.study.overrides import parse_settings


def repriced_study(
    client: Client,
    job: Job,
    file: Path | None,
    settings: list[str] | None,
    rates: str | None,
    *,
    optimize: bool,
) -> Study:
    if not job.finished:
        raise InvalidInput.at("JOB", f"job {job.id} is {job.state}; wait for it, or cancel it")
    tables = job.study.to_dict()
    study = Study.load(file) if file else Study()
    for name, table in study.to_dict().items():
        # A new cost model may bring names of its own, and still use the job's.
        merges = name in ("constants", "define")
        tables[name] = tables.get(name, {}) | table if merges else table
    if not optimize:
        tables.pop("optimization", None)
        for name, value in job.message.result.design.items():
            if name in tables.get("design", {}):
                tables["design"][name]["value"] = value
    overrides = parse_settings(settings or [])
    if rates is not None:
        overrides["optimization.discount_rates"] = _listed(rates)
    return client.load(Study.from_dict(tables, study.folder), overrides, optimize=optimize)


def _listed(rates: str) -> list[str]:
    listed = re.split(r"[,;\s]+", rates.strip(",; "))
    if not rates.strip() or any(re.match(r"0\d", rate) for rate in listed):
        raise InvalidInput.at("--rates", "write rates with decimal points, as in 0.01,0.05")
    return listed
