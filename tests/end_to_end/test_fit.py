import json
import subprocess
import sys
import tomllib
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest
from scipy import signal

import outlast
from outlast.errors import InvalidInput
from outlast.v1 import fit_pb2, fit_pb2_grpc
from tests.core.test_fitting import LAWS
from tests.servers import server  # noqa: F401

STUDY = """
[time]
end = 10
[random]
other = {{ distribution = "normal", mean = 0, std = 1 }}
[limit_state]
low = {{ fails_when = "{name} < other" }}
"""


@pytest.fixture(scope="module")
def address(server):  # noqa: F811
    return server.address


def run(*arguments):
    command = [sys.executable, "-m", "outlast", "fit", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)


def pasted(block, name, address):
    """How a study with this block at its end understands the input."""
    study = outlast.Study.from_dict(tomllib.loads(STUDY.format(name=name) + block))
    return outlast.check(study, server=address).inputs[name]


@pytest.mark.parametrize("family", LAWS)
def test_each_family_pastes_into_a_study_with_the_same_moments(family, address):
    law = LAWS[family]
    fit = outlast.fit(law.rvs(60, random_state=1), distribution=family, server=address)
    echo, best = pasted(fit.toml, "x", address), fit.details["candidates"][0]
    assert echo.kind == family
    assert (echo.mean, echo.std) == pytest.approx((best["mean"], best["std"]), abs=1e-3 * law.std())
    assert best["q001"] < echo.q05 < echo.q95 < best["q999"]


def test_the_command_reads_an_engineers_file_with_no_server_running(tmp_path, address):
    values = np.random.default_rng(2).lognormal(5.8, 0.4, 400).round(1)
    rows = [f"{i};{value}".replace(".", ",") for i, value in enumerate(values, 1)]
    path = tmp_path / "coupons.csv"
    path.write_text("\r\n".join(["Tensile tests", "", "No.;σ y (MPa)", *rows, "401;"]), "utf-16")
    done = run(path, "--store", tmp_path / "store")
    assert done.returncode == 0, done.stderr
    assert "Anderson-Darling" in done.stdout
    assert "no value on line 404" in done.stderr
    echo = pasted(done.stdout, "σ_y", address)
    assert echo.kind == "lognormal"
    assert (echo.mean, echo.std) == pytest.approx((values.mean(), values.std()), rel=0.04)


def test_dated_series_in_a_workbook(tmp_path, address):
    random, book = np.random.default_rng(3), openpyxl.Workbook()
    book.active.append(["Pipe", "Inspected", "Wall [mm]"])
    for pipe in range(40):
        day, wall = date(2001, 1, 1), 12.0
        for days in random.integers(100, 700, 12):
            book.active.append([f"P{pipe}", day, wall])
            years = days / 365.25
            day += timedelta(days=int(days))
            wall *= np.exp(random.normal((-0.02 - 0.01**2 / 2) * years, 0.01 * np.sqrt(years)))
    book.save(path := tmp_path / "walls.xlsx")
    done = run(path, "--process", "gbm", "--group", "pipe", "--json", "--server", address)
    fit = json.loads(done.stdout)
    drift, diffusion = pytest.approx(-0.02, rel=0.1), pytest.approx(0.01, rel=0.1)
    assert fit["parameters"] == {
        "kind": "gbm",
        "initial": 12,
        "drift": drift,
        "diffusion": diffusion,
    }
    mean_at_end = 12 * np.exp(10 * fit["parameters"]["drift"])
    assert pasted(fit["toml"], "Wall", address).mean == pytest.approx(mean_at_end, rel=2e-3)
    daily = outlast.fit(path, process="gbm", group="pipe", time_unit="days", server=address)
    assert 365.25 * daily.parameters["drift"] == pytest.approx(fit["parameters"]["drift"], rel=1e-3)


def test_a_gaussian_process_from_several_columns(address):
    memory = np.exp(-0.1 / 0.5)
    shocks = np.random.default_rng(4).normal(0, 4 * np.sqrt(1 - memory**2), (2, 1500))
    first, second = 20 + signal.lfilter([1], [1, -memory], shocks)
    data = {"time": 0.1 * np.arange(1500), "wind 1": first, "wind 2": second, "note": ["ok"] * 1500}
    fit = outlast.fit(data, "wind*", process="gaussian", server=address)
    expected = {
        "kind": "gaussian",
        "mean": pytest.approx(20, abs=0.7),
        "std": pytest.approx(4, rel=0.1),
        "correlation": "exponential",
        "length": pytest.approx(0.5, rel=0.2),
    }
    assert fit.parameters == expected
    echo = pasted(fit.toml, "wind", address)
    assert (echo.mean, echo.std) == pytest.approx((fit.parameters["mean"], fit.parameters["std"]))


def test_names_cannot_break_out_of_the_block(tmp_path, address):
    path = tmp_path / "a\n[cost].csv"
    path.write_text('"2 ""x""\n[evil]\x1b"\n' + "\n".join(map(str, [1, 4, 2, 8, 5, 7])))
    fit = outlast.fit(path, distribution="normal", server=address)
    assert tomllib.loads(fit.toml) == {"random": {fit.name: fit.parameters}}
    assert pasted(fit.toml, fit.name, address).mean == 4.5


@pytest.mark.parametrize(
    "days", [[45292, 45383, 45658, 45700], [20240101, 20240401, 20250101, 20250212]]
)
def test_numbers_under_the_heading_date_are_dates(days, address):
    data = {"Date": days, "x": np.exp([0, 0.091, 0.366, 0.408])}
    fit = outlast.fit(data, process="gbm", time_unit="days", server=address)
    assert fit.parameters["drift"] == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": [3, 1], "b": [4, 1]}, {}, "say which column to fit: 'a', 'b'"),
        ({"a": [3, 1], "b": [4]}, {}, "columns of one length"),
        ({"a": [3, 1], "b": [4, 1]}, {"process": "gbm"}, "say which column is the time"),
        ({"t": [1, 1], "b": [4, 1]}, {"process": "gbm"}, "line 2: 't' is the same as on line 1"),
        ({"t": [1, 2], "b": [4, 0]}, {"process": "gbm"}, "line 2: gbm needs values above 0"),
        ({"t": [1], "b": [4]}, {"process": "gbm", "time_unit": "days"}, "time unit is for dates"),
        ([1, 2], {"time": "t"}, "time: applies only to a process"),
        ([1, 2], {"distribution": "cauchy"}, "'cauchy' is not one of normal, lognormal"),
        ([1, 2], {"name": "a b"}, "letters, digits and underscores"),
        ([1, 2], {}, "column 'x': a fit needs 5 or more"),
    ],
)
def test_refusals(data, options, message, address):
    with pytest.raises(InvalidInput, match=message):
        outlast.fit(data, **options, server=address)


def test_a_bad_file_exits_2_without_a_traceback(tmp_path):
    (path := tmp_path / "x.csv").write_text("x\n1\noops\n3\n")
    done = run(path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "line 3: 'oops'" in " ".join(done.stderr.split())
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (fit_pb2.FitDistributionRequest(values=range(200_001)), "at most 200,000 values"),
        (fit_pb2.FitDistributionRequest(values=range(9), distribution=99), "99 is not a value"),
    ],
    ids=["too many", "unknown family"],
)
def test_the_service_refuses_what_the_client_would_not_send(request_, message, server):  # noqa: F811
    with server.connect() as connection, pytest.raises(InvalidInput, match=message):
        connection.call(fit_pb2_grpc.FitServiceStub(connection.channel).FitDistribution, request_)
