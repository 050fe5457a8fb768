"""Studies with outside models, and ways to watch their processes."""

import subprocess
import sys
import textwrap
from contextlib import contextmanager
from statistics import NormalDist

import numpy as np
import psutil

from outlast import Study
from outlast.runners import open_runner


def write(folder, files):
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"))
        if path.read_text().startswith("#!"):
            path.chmod(0o755)


def runner_in(folder, function=None, **model):
    model = {"inputs": ["x"], "outputs": ["y"]} | model
    return open_runner(Study.from_dict({"model": model}, folder), function)


def fingerprint_of(folder, function=None, **model):
    with runner_in(folder, function, **model) as runner:
        return runner.model.fingerprint


def lines_of(path):
    return path.read_text().splitlines() if path.exists() else []


def has_ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


# A simulator that counts its calls, and waits in the one whose number is a file's name: `hold-7`.
COUNTED = """
    import os, time
    from pathlib import Path

    def response(x1, x2, t):
        line = f"{os.getpid()} {x1} {x2} {t}\\n"
        with open("calls.log", "a") as log:
            log.write(line)
        with open("calls.log") as log:
            hold = Path(f"hold-{log.readlines().index(line) + 1}")
        while hold.exists():
            time.sleep(0.01)
        print("solved")
        return {"g": x1**2 * x2 - 5 * x1 * t + (x2 + 1) * t**2}
"""
STUDY = """
    time = { start = 0, end = 5 }
    limit_state.low = { fails_when = "g < 20" }
    analysis = { tolerance = 0.1 }

    [random]
    x1 = { distribution = "normal", mean = 3.5, std = 0.3 }
    x2 = { distribution = "normal", mean = 3.5, std = 0.3 }

    [model]
    inputs = ["x1", "x2", "t"]
    outputs = ["g"]
"""


def response(x1, x2, t):
    return {"g": x1**2 * x2 - 5 * x1 * t + (x2 + 1) * t**2}


def true_pf():
    """Of STUDY: the parabola in t is least at its vertex, so Pf is a sum over a grid of x1, x2."""
    normal = NormalDist(3.5, 0.3)
    x = np.array([normal.inv_cdf(p) for p in (np.arange(2000) + 0.5) / 2000])
    x1, x2 = x[:, None], x[None, :]
    return np.mean(response(x1, x2, 5 * x1 / (2 * (x2 + 1)))["g"] < 20)


def counted_study(folder):
    """With a version of its own, so that a shared server has no earlier calls to offer it."""
    keys = f'python = "counted:response"\nversion = "{folder.name}"\n'
    write(folder, {"counted.py": COUNTED, "study.toml": textwrap.dedent(STUDY) + keys})
    return folder / "study.toml"


@contextmanager
def started(*arguments):
    """The command line, in a process that is gone when the block ends."""
    command = [sys.executable, "-m", "outlast", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield run
        finally:
            run.kill()


def output_of(*arguments, code=0):
    with started(*arguments) as run:
        printed, told = run.communicate()
    assert run.returncode == code, told
    return told if code else printed
