"""Studies with outside models, and ways to watch their processes."""

import textwrap
import time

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


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return found


def lines_of(path):
    return path.read_text().splitlines() if path.exists() else []


def has_ended(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
