"""The `outlast` command, as a user runs it, against real servers."""

import json
import math
import os
import pty
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist

import pytest

from outlast import Client
from tests.servers import server, wait_until  # noqa: F401

PHI = NormalDist().cdf

# The margin falls steadily, so Pf(t) = Phi((t/10 + 1 - size) / 0.5).
WEAR = """\
title = "[bold]Wear[/] \\u001b[2J σ"
[time]
end = 10
[design]
size = { lower = 2, upper = 5, value = 3 }
[random]
load = { distribution = "normal", mean = 1, std = 0.5 }
[limit_state.worn]
fails_when = "load > size - t/10"
[cost]
initial = "size"
failure = { system = 20 }
discount_rate = 0.05
"""
STATIC = """\
[design]
size = { lower = 2, upper = 5, value = 2 }
[random]
load = { distribution = "normal", mean = 1, std = 0.5 }
[model]
python = "rig:margin"
inputs = ["load", "size"]
outputs = ["margin"]
[limit_state.broken]
fails_when = "margin < 0"
[cost]
initial = "size"
failure = { system = 20 }
"""
RIG = """\
import os, time
def margin(load, size):
    while os.path.exists(os.environ["RIG"] + ".hold") and len(open(os.environ["RIG"]).read()) >= 2:
        time.sleep(0.02)
    with open(os.environ["RIG"], "a") as log:
        log.write(".")
    return {"margin": size - load}
"""


def wear_cost(size, price=20, rate=0.05):
    pf = [0] + [PHI((year / 10 + 1 - size) / 0.5) for year in range(1, 11)]
    return size + price * sum((pf[n] - pf[n - 1]) / (1 + rate) ** n for n in range(1, 11))


class Shell:
    def __init__(self, folder, address):
        self.folder = folder
        self.started = []
        self.environment = os.environ | {"OUTLAST_SERVER": address, "RIG": str(folder / "calls")}
        for name, text in {
            "wear.toml": WEAR,
            "static.toml": STATIC,
            "rig.py": RIG,
            "calls": "",
        }.items():
            (folder / name).write_text(text, "utf-8")

    def start(self, *words, stderr=subprocess.PIPE, flags=()):
        process = subprocess.Popen(
            [sys.executable, *flags, "-m", "outlast", *map(str, words)],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            # A test run in the background would otherwise pass on its deafness to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.started.append(process)
        return process

    def __call__(self, *words, code=0, flags=()):
        process = self.start(*words, flags=flags)
        out, self.errors = process.communicate()
        assert process.returncode == code, out + self.errors
        assert "Traceback" not in self.errors
        return out

    def json(self, *words, code=0):
        return json.loads(self(*words, "--json", code=code), parse_constant=pytest.fail)

    @property
    def job(self):
        """The job that the last --json run announced."""
        return next(line.split()[-1] for line in self.errors.splitlines() if "job " in line)

    @property
    def calls(self):
        return len((self.folder / "calls").read_text())


@pytest.fixture
def outlast(tmp_path, server):  # noqa: F811
    yield (shell := Shell(tmp_path, server.address))
    for process in shell.started:
        process.kill()


def test_json_has_the_promised_fields_and_the_right_answer(outlast):
    result = outlast.json("analyze", "wear.toml")
    assert (result["converged"], result["seed"], result["design"]) == (True, 0, {"size": 3})
    assert result["warnings"] == []
    assert type(result["model_calls"]) is type(result["cost_evaluations"]) is int
    for mode in (result["system"], result["limit_states"]["worn"]):
        assert mode["pf"] == pytest.approx(PHI(-2), rel=0.1)
        assert mode["pf_lower"] < mode["pf"] < mode["pf_upper"]
        assert mode["beta"] == pytest.approx(2, abs=0.05)
    assert result["cost"]["total"] == pytest.approx(wear_cost(3), rel=0.01)


def test_private_servers_agree_with_a_shared_one_and_with_each_other(outlast):
    """Many runs share one store at once, with a proxy set that leads nowhere."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
        outlast.environment |= {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": ""}
        remote = outlast.json("analyze", "wear.toml", "--seed", 3)
        words = ["analyze", "wear.toml", "--json", "--store", "store", "--seed"]
        runs = [outlast.start(*words, seed) for seed in (3, 3, 4, 5, 6, 7)]
        with ThreadPoolExecutor(len(runs)) as pool:
            ends = list(pool.map(subprocess.Popen.communicate, runs))
    assert [run.returncode for run in runs] == [0] * 6, ends
    results = [json.loads(out) for out, _ in ends]
    assert results[0] == results[1] == remote
    assert len({result["system"]["pf"] for result in results}) > 2


def test_a_readable_result_keeps_users_text_as_text_and_writes_its_files(outlast):
    outlast.environment |= {"PYTHONIOENCODING": "ascii"}
    out = outlast(
        "analyze", "wear.toml", "--set", "limit_state.worn.max_pf=1e-3",
        "--report", "out.html", "--curves", "out.csv",
    )  # fmt: skip
    assert out.startswith("[bold]Wear[/] ?[2J \\u03c3\n")
    for words in (
        "MISSES a target",
        "MISSED",
        "95% interval",
        "total",
        "load",
        "model call",
        "Job ",
    ):
        assert words in out
    assert "max_pf=1e-3" in (outlast.folder / "out.html").read_text()
    assert len((outlast.folder / "out.csv").read_text().splitlines()) > 10


def test_an_unconverged_analysis_exits_3_with_its_result(outlast):
    limits = ["--set", "analysis.max_samples=1000", "--set", "analysis.method=monte_carlo"]
    out = outlast("analyze", "wear.toml", *limits, code=3)
    assert "NOT CONVERGED" in out
    assert "analysis.max_samples" in out


def test_an_infeasible_optimization_exits_3_with_the_least_violating_design(outlast):
    settings = ["--set", "limit_state.worn.max_pf=1e-3", "--set", "design.size.upper=3"]
    result = outlast.json("optimize", "wear.toml", *settings, code=3)
    assert not result["feasible"]
    assert result["design"]["size"] == pytest.approx(3, abs=0.01)


def test_the_files_and_the_servers_problems_come_together_without_echoes(outlast):
    (outlast.folder / "bad.yaml").write_text(
        "constants: {k: [1]}\n"
        "inputs:\n"
        "  z: {distribution: normal, mean: 0, std: 1}\n"
        "random:\n"
        "  x: {distribution: normal, mean: k, stdev: 1}\n"
        "  y: {distribution: normal, mean: 0, std: -1}\n"
        "  w: {distribution: bell, mean: 0, std: 1}\n"
        "limit_state:\n"
        "  g: {fails_when: x + y + z + w < k}\n"
        "  h: {fails_when: x < unheard_of}\n"
    )
    assert outlast("analyze", "bad.yaml", "--json", code=2) == ""
    assert [line.split(": ")[1:3] for line in outlast.errors.splitlines()] == [
        ["bad.yaml:1", "constants.k"],
        ["bad.yaml:2", "inputs"],
        ["bad.yaml:5", "random.x.stdev"],
        ["bad.yaml:6", "random.y.std"],
        ["bad.yaml:7", "random.w.distribution"],
        ["bad.yaml:10", "limit_state.h.fails_when"],
    ]


def test_a_fault_found_in_mid_run_has_its_line_too(outlast):
    (outlast.folder / "nan.toml").write_text(WEAR.replace("load > size", "sqrt(load) > size"))
    outlast("analyze", "nan.toml", code=2)
    assert "nan.toml:9: limit_state.worn.fails_when" in outlast.errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("analyze absent.toml", "absent.toml: cannot read"),
        ("analyze wear.toml --seed -1", "seed"),
        ("analyze wear.toml --sed 1", "--seed"),
        ("analyze wear.toml --workers 4", "no model table"),
        ("analyze wear.toml --server nowhere", "HOST:PORT"),
        ("analyze static.toml --report absent/out.html", "--report"),
        ("analyze static.toml --report static.toml", "--report"),
        ("analyze static.toml --curves out.csv", "--curves"),
        ("analyze static.toml --set model.python=null", "how to run the simulator"),
        ("jobs show absent", "no job"),
        ("example quadratc", "did you mean 'quadratic'"),
        ("example quadratic wear.toml", "exists already"),
    ],
)
def test_bad_input_exits_2_before_any_work(outlast, words, message):
    assert outlast(*words.split(), code=2) == ""
    assert message in outlast.errors
    assert (outlast.calls, (outlast.folder / "wear.toml").read_text("utf-8")) == (0, WEAR)


def test_an_absent_server_exits_1(outlast):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        outlast("analyze", "wear.toml", "--server", f"127.0.0.1:{closed.getsockname()[1]}", code=1)
    assert "cannot reach" in outlast.errors


def test_check_echoes_the_inputs_and_runs_the_simulator_once(outlast):
    assert "1.8224" in outlast("check", "static.toml")  # the 95% quantile
    found = outlast.json("check", "static.toml", "--run")
    assert (found["inputs"]["load"]["std"], found["outputs"]) == (0.5, {"margin": 1})
    assert outlast.calls == 1


def test_ctrl_c_says_what_became_of_the_job_and_the_same_command_resumes_it(outlast):
    words = ["analyze", "static.toml", "--store", "store", "--json"]
    (hold := outlast.folder / "calls.hold").touch()
    terminal, its_end = pty.openpty()
    outlast.environment |= {"TERM": "xterm"}
    process = outlast.start(*words, stderr=its_end)
    os.close(its_end)
    shown = b""
    while b"\r\x1b[K0:" not in shown:  # a line of live progress
        shown += os.read(terminal, 4096)
    wait_until(lambda: outlast.calls == 2)
    process.send_signal(signal.SIGINT)
    while b"jobs cancel" not in shown:
        shown += os.read(terminal, 4096)
    assert (process.communicate()[0], process.returncode) == ("", 130)
    os.close(terminal)
    assert b"is paused" in shown

    hold.unlink()
    result = outlast.json(*words[:-1])
    assert f"resuming job {outlast.job}" in outlast.errors
    assert outlast.job.encode() in shown
    assert result["system"]["pf"] == pytest.approx(PHI(-2), rel=0.1)
    # The second answer may still have been on its way.
    assert result["model_calls"] <= outlast.calls <= result["model_calls"] + 1


def test_a_detached_job_finishes_on_a_private_server(outlast):
    job = outlast("analyze", "wear.toml", "--detach", "--store", "store").strip()
    with Client(store=outlast.folder / "store") as client:
        wait_until(lambda: client.get(job).state == "succeeded")
        result = outlast.json("jobs", "--store", "store", "watch", job)
    assert result["system"]["pf"] == pytest.approx(PHI(-2), rel=0.1)


def test_jobs_are_listed_shown_cancelled_and_deleted(outlast):
    job = outlast("analyze", "static.toml", "--detach", "--seed", 99).strip()
    assert outlast("jobs").splitlines()[1].startswith(job)
    assert "margin < 0" in outlast("jobs", "show", job, "--study")
    assert "cancelled" in outlast("jobs", "cancel", job)
    assert outlast.json("jobs", "show", job)["state"] == "JOB_STATE_CANCELLED"
    outlast("jobs", "watch", job, code=1)
    outlast("jobs", "delete", job)
    assert job not in [listed["id"] for listed in outlast.json("jobs", "list")]


def test_repricing_pays_for_no_model_run_again(outlast):
    first = outlast.json("analyze", "static.toml", "--set", "design.size.value=2.1")
    job, paid = outlast.job, outlast.calls
    (outlast.folder / "prices.toml").write_text(
        '[constants]\nharm = 100\n[cost]\ninitial = "2*size"\nfailure = { system = "harm" }'
    )
    again = outlast.json("reprice", job, "prices.toml")
    assert (again["design"], again["model_calls"], outlast.calls) == (first["design"], 0, paid)
    assert again["cost"]["total"] == pytest.approx(4.2 + 100 * PHI(-2.2), rel=0.03)


def test_repricing_says_so_when_it_needs_the_simulator(outlast):
    outlast.json("analyze", "static.toml", "--set", "analysis.max_calls=3", code=3)
    job = outlast.job
    outlast("reprice", job, "--set", "analysis.max_calls=null", code=2)
    assert "not enough" in outlast.errors
    result = outlast.json("reprice", job, "static.toml", "--set", "analysis.max_calls=null")
    assert result["model_calls"] + result["reused_calls"] == outlast.calls


def test_repricing_keeps_the_optimum_or_sweeps_the_rate(outlast):
    best = outlast.json("optimize", "wear.toml")
    job, size = outlast.job, best["design"]["size"]
    least = min(wear_cost(2 + step / 100) for step in range(300))
    assert wear_cost(size) == pytest.approx(least, rel=0.005)
    priced = outlast.json("reprice", job, "--set", "cost.failure.system=40")
    assert priced["design"] == best["design"]
    assert priced["cost"]["total"] == pytest.approx(wear_cost(size, price=40), rel=0.02)
    table = outlast("reprice", job, "--rates", "0,0.3").partition("Discount rate")[2]
    costs = {
        float(row[0]): float(row[1])
        for row in map(str.split, table.split("\n\n")[0].splitlines()[1:])
    }
    for rate in (0, 0.3):
        least = min(wear_cost(2 + step / 100, rate=rate) for step in range(300))
        assert math.isclose(costs[rate], least, rel_tol=0.01)


def test_a_json_run_loads_nothing_heavy(outlast):
    outlast("analyze", "wear.toml", "--json", flags=["-X", "importtime"])
    loaded = {line.rpartition("|")[2].strip() for line in outlast.errors.splitlines()}
    assert "grpc" in loaded
    assert not loaded & {"numpy", "rich", "typer", "yaml", "matplotlib", "outlast.runners"}


def test_help_lists_every_command_and_version_is_the_packages(outlast):
    from outlast import __version__
    from outlast.cli.app import _COMMANDS

    listed = outlast("--help").partition("Commands:\n")[2].splitlines()
    assert {line.split()[0] for line in listed} == {
        command for commands in _COMMANDS.values() for command in commands
    }
    assert outlast("--version") == f"outlast {__version__}\n"
