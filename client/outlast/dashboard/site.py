"""Which page each address gives. Nothing here changes a job, or resumes a paused one."""

import base64
import hashlib
import tempfile
import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib.resources import files
from itertools import islice
from pathlib import Path

from outlast.client import Client
from outlast.dashboard import pages
from outlast.dashboard.history import History
from outlast.errors import InvalidInput, ServerError
from outlast.job import Job
from outlast.report.comparison import comparison
from outlast.report.document import document, styles
from outlast.report.markup import Html, join, tag
from outlast.v1.result_pb2 import Progress

_STYLES, _SCRIPT = (
    files("outlast.dashboard").joinpath(name).read_text("utf-8")
    for name in ("dashboard.css", "refresh.js")
)
_SCRIPT_HASH = base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()
# Whatever a title or an error holds, the page runs only its own script and talks only to us.
POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; "
    f"script-src 'sha256-{_SCRIPT_HASH}'; connect-src 'self'; form-action 'self'"
)

_JOBS_A_PAGE = 100
_HISTORIES_KEPT = 32

Query = Mapping[str, Sequence[str]]


class Site:
    def __init__(self, client: Client, place: str) -> None:
        """`place` says whose jobs these are."""
        self._client = client
        self._place = place
        self._history = lru_cache(_HISTORIES_KEPT)(lambda _job_id: History())
        self._answer = lru_cache(10 * _JOBS_A_PAGE)(self._fetch_answer)
        self._drawing = threading.Lock()  # Matplotlib's settings are global

    def page(self, name: str, query: Query) -> str:
        """Raises `InvalidInput` for a faulty query, and `ServerError` for what is not there."""
        if name == "":
            return self._job_list(query)
        if name == "job":
            return self._job(self._named_job(query))
        if name == "report":
            return self._report(self._named_job(query))
        if name == "compare":
            return self._comparison(query)
        raise ServerError("There is no such page.", "NOT_FOUND")

    def notice(self, message: str) -> str:
        return self._document("Nothing to show", tag("p", message), live=False)

    def _job_list(self, query: Query) -> str:
        given = query.get("skip", ["0"])[0]
        if not (given.isdecimal() and len(given) < 10):
            raise InvalidInput.at("skip", "must be a whole number")
        end = int(given) + _JOBS_A_PAGE
        jobs = list(islice(self._client.list(), int(given), end + 1))
        older = pages.link("Older jobs", "./", skip=str(end)) if jobs[_JOBS_A_PAGE:] else Html()
        listing = pages.job_list(jobs[:_JOBS_A_PAGE], self._standing, older)
        return self._document("Jobs", listing, live=True)

    def _standing(self, job: Job) -> Progress:
        """A job's last progress is not its answer: it may be that of another design."""
        return self._answer(job.id) if job.state == "succeeded" else job.message.progress

    def _fetch_answer(self, job_id: str) -> Progress:
        result = self._client.get(job_id).message.result
        return Progress(model_calls=result.model_calls, pf=result.system.pf)

    def _job(self, job: Job) -> str:
        with self._drawing:
            history = self._history(job.id)
            history.update(job)
            content = pages.job_page(job, history)
        return self._document(job.title or f"Job {job.id}", content, live=not job.finished)

    def _report(self, job: Job) -> str:
        if job.state != "succeeded":
            raise ServerError(f"Job {job.id} has no result; its state is {job.state}.", "NOT_FOUND")
        with self._drawing, tempfile.TemporaryDirectory() as folder:
            job.result().save_report(path := Path(folder, "report.html"))
            return path.read_text("utf-8")

    def _comparison(self, query: Query) -> str:
        jobs = [self._client.get(job_id) for job_id in dict.fromkeys(query.get("job", []))]
        if len(jobs) < 2:
            raise InvalidInput.at("", "Tick two or more jobs to compare.")
        with self._drawing:
            content = comparison(jobs)
        live = not all(job.finished for job in jobs)
        return self._document(f"Comparison of {len(jobs)} jobs", content, live=live)

    def _named_job(self, query: Query) -> Job:
        return self._client.get(query.get("id", [""])[0])

    def _document(self, title: str, content: Html, *, live: bool) -> str:
        masthead = tag("p", pages.link("Outlast: all jobs", "./"), tag("span.place", self._place))
        script = tag("script", Html(_SCRIPT)) if live else ""
        head = join(styles("comparison.css"), tag("style", Html(_STYLES)), script)
        return document(title, masthead, content, policy=POLICY, head=head)
