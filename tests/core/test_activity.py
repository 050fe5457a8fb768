"""A host hears what a run is doing within a step, and can end it there."""

import threading

import pytest

from outlast_core import activity, api
from outlast_core.context import Context, Monitor
from outlast_core.errors import Cancelled
from outlast_core.parallel import map_on_threads
from tests.studies import build, normal, study


class Listening(Monitor):
    def __init__(self):
        self.heard = []

    def working(self, activity):
        self.heard.append(str(activity))


def curved(**analysis):
    return build(study({"a": normal(), "b": normal()}, "a + 0.1*b^2 > 3", analysis=analysis))


def test_each_part_of_learning_is_named_and_counted_and_no_result_changes():
    monitor = Listening()
    result = api.analyze(curved(method="kriging"), Context(1, monitor))
    assert result == api.analyze(curved(method="kriging"), Context(1))
    for task in (
        "choosing the first calls",
        "fitting output 1 of 1",
        "bounding the surrogate's error",
        "making pilot runs",
    ):
        assert f"{task}, operation 2" in monitor.heard


def test_a_run_can_be_ended_before_its_first_report():
    class Impatient(Monitor):
        def report(self, progress):
            pytest.fail("the run went on")

        def check(self):
            raise Cancelled

    with pytest.raises(Cancelled):
        api.analyze(curved(), Context(1, Impatient()))


def test_threads_report_to_the_run_that_started_them(monkeypatch):
    monkeypatch.setenv("OUTLAST_THREADS", "2")
    threads = []
    with activity.reported_to(lambda _: threads.append(threading.current_thread())):
        assert map_on_threads(abs, [-1, -2, -3]) == [1, 2, 3]
    map_on_threads(abs, [-1, -2, -3])
    assert len(threads) == 3
    assert threading.current_thread() not in threads
