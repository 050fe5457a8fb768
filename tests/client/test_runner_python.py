import functools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from outlast import InvalidInput, OutlastError
from outlast.runners import Abandoned
from outlast.runners.callables import state_digest
from tests.servers import wait_until
from tests.simulators import fingerprint_of, has_ended, lines_of, runner_in, write

UNRULY = """
    import ctypes, multiprocessing, os, re, sys

    print("loading")

    def square(x):
        return x * x

    def model(x):
        print("iteration 1")
        os.write(1, b"from compiled code\\n")
        if x == 1:
            raise ArithmeticError("singular stiffness")
        if x == 2:
            os._exit(7)
        if x == 3:
            ctypes.string_at(0)
        if x == 4:
            sys.exit("no licence")
        if x == 5:
            input()
        if x == 6:
            with multiprocessing.Pool(2) as pool:
                return {"y": sum(pool.map(square, [1, 2, 3]))}
        if x == 7:
            open("stuck", "w").write(f"{os.getpid()}\\n")
            re.match("(a*)*b", "a" * 99)  # never lets go of the interpreter
        odd = {8: {"y": float("nan")}, 9: {"y": [1, 2]}, 10: {"z": 1}, 11: None, 12: {"y": "1"}}
        return odd.get(x, {"y": 2 * x, "note": "more than was asked for"})
"""


@pytest.fixture(scope="module")
def unruly(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unruly")
    write(folder, {"unruly.py": UNRULY})
    with runner_in(folder, python="unruly:model") as runner:
        yield runner


@pytest.mark.parametrize(
    ("x", "told"),
    [
        (1, "ArithmeticError: singular stiffness"),
        (1, "unruly.py, line 12, in model"),
        (2, "exited with status 7"),
        (3, "killed by SIGSEGV"),
        (4, "no licence"),
        (5, "EOFError"),
        (8, "'y' is NaN"),
        (9, "2 values, not one"),
        (10, "no 'y', only ['z']"),
        (11, "returned None"),
        (12, "not a number"),
    ],
)
def test_a_failed_run_is_told_with_its_output_and_spoils_no_other(unruly, capfd, x, told):
    failed, after = unruly.run([{"x": x}, {"x": 0.1}])
    assert told in failed.error
    assert failed.error.count("iteration 1\nfrom compiled code") == 1
    assert not failed.outputs
    assert after.outputs == {"y": 0.2}
    assert capfd.readouterr().out == ""


def test_a_model_may_use_multiprocessing(unruly):
    assert unruly.run([{"x": 6}])[0].outputs == {"y": 14}


def test_a_hung_model_is_ended_by_its_time_limit_or_by_closing(tmp_path):
    write(tmp_path, {"unruly.py": UNRULY})
    with runner_in(tmp_path, python="unruly:model", timeout=1) as runner:
        assert "timed out after 1 s" in runner.run([{"x": 7}])[0].error
    assert has_ended(*lines_of(tmp_path / "stuck"))

    (tmp_path / "stuck").unlink()
    with ThreadPoolExecutor() as pool, runner_in(tmp_path, python="unruly:model") as runner:
        run = pool.submit(runner.run, [{"x": 7}])
        (pid,) = wait_until(lambda: lines_of(tmp_path / "stuck"))
    assert isinstance(run.exception(), Abandoned)
    assert has_ended(pid)


def test_a_hung_model_dies_with_its_parent(tmp_path):
    write(tmp_path, {"unruly.py": UNRULY})
    script = (
        "import sys; from tests.simulators import runner_in; "
        "runner_in(sys.argv[1], python='unruly:model').run([{'x': 7}])"
    )
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=root) as parent:
        try:
            (pid,) = wait_until(lambda: lines_of(tmp_path / "stuck"))
        finally:
            parent.send_signal(signal.SIGKILL)
    wait_until(lambda: has_ended(pid))


def test_vectorized_and_trajectory_models_get_arrays(tmp_path):
    with runner_in(tmp_path, lambda x: {"y": x - x.mean()}, vectorized=True) as runner:
        outcomes = runner.run([{"x": 1}, {"x": 2}, {"x": np.float64(6)}])
    assert [outcome.outputs["y"] for outcome in outcomes] == [-2, -1, 3]

    def history(x, load, t, unused=0):
        return {"y": (x * load.cumsum() + t)[: int(x)]}

    with runner_in(tmp_path, history, inputs=[], trajectory=True) as runner:
        assert runner.model.inputs == ["x", "load", "t"]
        right, short = runner.run([{"x": x, "load": (1, 2, 3), "t": (0, 1, 2)} for x in (3, 2)])
    assert right.outputs == {"y": (3, 10, 20)}
    assert "2 values for 3 instants" in short.error


@pytest.mark.parametrize(
    ("model", "field", "told"),
    [
        ({"python": "beam"}, "model.python", "module:function"),
        ({"python": "absent:f"}, "model.python", "no module 'absent'"),
        ({"python": "beam:stres"}, "model.python", "did you mean 'stress'"),
        ({"python": "needy:f"}, "model.python", "No module named 'not_installed'"),
        ({"python": "broken:f"}, "model.python", "SyntaxError"),
        ({"python": "dying:f"}, "model.python", "exited with status 3"),
        ({"python": "beam:stress"}, "model.inputs", "also needs 'load'"),
        (
            {"python": "beam.py:stress", "inputs": ["x", "load", "E"]},
            "model.inputs",
            "no argument 'E'",
        ),
        ({"python": "beam:stress", "command": "true"}, "model.command", "only one of"),
        ({"python": "beam:stress", "template": "deck"}, "model.template", "no effect"),
        ({"python": "beam:stress", "in_process": True}, "model.in_process", "given in Python"),
        ({"python": "beam:stress", "timeout": 0}, "model.timeout", "positive"),
        ({"python": "beam:stress", "files": ["*.msh"]}, "model.files[0]", "nothing matches"),
    ],
)
def test_a_model_that_cannot_work_is_bad_input(tmp_path, model, field, told):
    files = {"beam.py": "def stress(x, load): ...", "needy.py": "import not_installed"}
    write(tmp_path, files | {"broken.py": "def f(:", "dying.py": "import os; os._exit(3)"})
    with pytest.raises(InvalidInput) as refusal:
        runner_in(tmp_path, **model)
    (problem,) = refusal.value.problems
    assert problem.field == field
    assert told in problem.message


def test_a_function_that_cannot_travel_can_run_in_this_process(tmp_path):
    lock, calls = threading.Lock(), []

    def rig(x):
        with lock:
            calls.append(x)
        return x + 1

    with pytest.raises(InvalidInput, match="in_process"):
        runner_in(tmp_path, rig)
    with runner_in(tmp_path, rig, in_process=True) as runner:
        assert runner.run([{"x": 1}])[0].outputs == {"y": 2}
    assert calls == [1]
    # What it holds cannot be read, so it is never taken for the same model, unless told.
    assert fingerprint_of(tmp_path, rig, in_process=True) != runner.model.fingerprint
    assert len({fingerprint_of(tmp_path, rig, in_process=True, version="a") for _ in "12"}) == 1


BEAM = {
    "beam.py": """
        from pathlib import Path
        import sections

        def stress(x):
            from materials.steel import STRENGTH
            here = Path(__file__).parent
            counter = here / "count.txt"
            counter.write_text(str(int(counter.read_text()) + 1))
            with open("calls.log", "a") as log:
                print(x, file=log)
            return {"y": x * sections.AREA * STRENGTH * float((here / "factor.txt").read_text())}
    """,
    "sections.py": "AREA = 2",
    "materials/steel.py": "STRENGTH = 3",
    "factor.txt": "5",
    "count.txt": "0",
}


def test_the_fingerprint_follows_the_model_and_nothing_else(tmp_path):
    def after_a_run(folder, **keys):
        with runner_in(folder, python="beam:stress", **keys) as runner:
            return runner.model.fingerprint, runner.run([{"x": 1}])[0].outputs["y"]

    here, elsewhere = tmp_path / "here", tmp_path / "elsewhere"
    write(here, BEAM)
    write(elsewhere, BEAM | {"unrelated.py": "pass"})
    first = after_a_run(here)
    assert first == after_a_run(here, timeout=99) == after_a_run(elsewhere) == (first[0], 30)

    write(tmp_path / "variant", BEAM | {"factor.txt": "7"})
    assert after_a_run(tmp_path / "variant")[0] != first[0]

    seen = [first, after_a_run(here, version="2")]
    for edit in (
        {"sections.py": "AREA = 4"},
        {"materials/steel.py": "STRENGTH = 6"},
        {"factor.txt": "10"},
    ):
        write(here, edit)
        seen.append(after_a_run(here))
    assert [y for _, y in seen] == [30, 30, 60, 120, 240]
    assert len({fingerprint for fingerprint, _ in seen}) == len(seen)


def test_a_script_that_a_callable_runs_is_part_of_the_model(tmp_path):
    def after_a_run():
        with runner_in(
            tmp_path, lambda x: float(subprocess.check_output(["sh", "a.sh"]))
        ) as runner:
            return runner.model.fingerprint, runner.run([{"x": 1}])[0].outputs["y"]

    write(tmp_path, {"a.sh": "echo 1"})
    first = after_a_run()
    assert after_a_run() == first
    write(tmp_path, {"a.sh": "echo 2"})
    assert after_a_run()[0] != first[0]


def test_a_model_edited_in_mid_run_is_not_loaded_under_the_old_fingerprint(tmp_path):
    write(tmp_path, {"unruly.py": UNRULY})
    with runner_in(tmp_path, python="unruly:model") as runner:
        write(tmp_path, {"unruly.py": UNRULY.replace("2 * x", "3 * x")})
        assert runner.run([{"x": 0.5}, {"x": 2}])[0].outputs == {"y": 1}
        with pytest.raises(OutlastError, match="changed in mid-run"):
            runner.run([{"x": 0.5}])


NOTEBOOK = """
import functools
import numpy as np

TABLE = np.array([1.0, 2.0])
MODES = {"bending", "shear", "torsion"}

class Section:
    def __init__(self, depth):
        self.depth = depth

    @property
    def area(self):
        return 0.3 * self.depth

@functools.cache
def factorial(n):
    return n * factorial(n - 1) if n else 1

section = Section(0.5)

def model(x, gain=7):
    return {"y": gain * x * section.area * np.sum(TABLE) * len(MODES) * factorial(3)}
"""


def notebook_function(source):
    cells = {"__name__": "__main__"}
    exec(source, cells)
    return cells["model"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.0]", "2.5]"),
        ("shear", "axial"),
        ("0.3", "0.4"),
        ("else 1", "else 2"),
        ("(0.5)", "(0.6)"),
        ("=7", "=8"),
        ("np.sum", "np.prod"),
    ],
)
def test_a_callable_changes_with_anything_that_it_refers_to(old, new):
    digest = state_digest(notebook_function(NOTEBOOK))
    assert digest is not None
    assert digest == state_digest(notebook_function("\n# moved down\nother = 1\n" + NOTEBOOK))
    assert state_digest(notebook_function(NOTEBOOK.replace(old, new))) not in (digest, None)


def test_closures_and_partials_change_with_their_values():
    def scaled(gain):
        return lambda x: gain * x

    for make in (
        scaled,
        lambda gain: functools.partial(scaled, gain),
        lambda gain: np.vectorize(scaled(gain)),
    ):
        assert state_digest(make(2.0)) == state_digest(make(2.0)) != state_digest(make(3.0))


def test_a_script_has_the_same_fingerprint_in_every_process_and_sends_its_state(tmp_path):
    script = """
        import multiprocessing, outlast, sections
        from outlast.runners import open_runner

        KINDS = {"a", "b", "c", "d"}
        sections.AREA = 10

        def helper(x):
            return x * sections.AREA * len(KINDS)

        def model(x):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply(helper, [x])

        with open_runner(outlast.Study(model={"outputs": ["y"]}), model) as runner:
            print(runner.identified, runner.run([{"x": 2}])[0], runner.model.fingerprint)
    """
    write(tmp_path, {"script.py": script, "sections.py": "AREA = 2"})
    first, second = (
        subprocess.check_output(
            [sys.executable, "script.py"], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second
    assert first.startswith(b"True Outcome(outputs={'y': 80.0}")
