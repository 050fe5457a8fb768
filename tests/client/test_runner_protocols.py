"""UM-Bridge and FMI, each against its real counterpart."""

import math
import socket
import subprocess
import sys

import numpy as np
import pytest

from outlast import InvalidInput, Study
from outlast.runners.fmu import Fmu
from outlast.runners.spec import Spec
from outlast.runners.umbridge import UmBridge
from tests.servers import wait_until
from tests.simulators import fingerprint_of, runner_in, write

UMBRIDGE_SERVER = """
    import functools, sys, umbridge
    from aiohttp import web

    class Beam(umbridge.Model):
        def get_input_sizes(self, config):
            return [1, 2]

        def get_output_sizes(self, config):
            return [2]

        def supports_evaluate(self):
            return True

        def __call__(self, parameters, config):
            (x,), (a, b) = parameters
            if x < 0:
                return [[float("nan"), 0]] if x == -1 else [[1]]
            return [[x * a + b, len(range(config.get("level", 0)))]]

    web.run_app = functools.partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models([Beam("beam"), Beam("other")], int(sys.argv[1]))
"""
BEAM = {"inputs": ["x", "a", "b"], "outputs": ["y", "level"], "umbridge_model": "beam"}


def spec(folder, **model):
    study = Study.from_dict({"model": model}, folder)
    return Spec(study.runner, study.message.model, folder)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("umbridge")
    write(folder, {"serve.py": UMBRIDGE_SERVER})
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([sys.executable, "serve.py", str(port)], cwd=folder) as server:
        try:
            wait_until(listening)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def test_umbridge_inputs_fill_the_vectors_in_order(tmp_path, url):
    with runner_in(tmp_path, umbridge=url, umbridge_config={"level": 3}, **BEAM) as runner:
        good, nan, short = runner.run([{"x": x, "a": 1 / 3, "b": 7} for x in (0.1, -1, -2)])
    assert good.outputs == {"y": 0.1 * (1 / 3) + 7, "level": 3}
    assert "'y' is NaN" in nan.error
    assert "InvalidOutput: Output vector 0 has invalid length" in short.error


def test_umbridge_trajectories_are_laid_end_to_end(tmp_path, url):
    keys = BEAM | {"inputs": ["x", "t"], "outputs": ["y"], "trajectory": True}
    model = UmBridge(spec(tmp_path, umbridge=url, **keys))
    assert model.run({"x": 2.0, "t": (3.0, 4.0)}, 1) == {"y": [10, 0]}
    with pytest.raises(InvalidInput, match=r"time\.nodes"):
        model.run({"x": 2.0, "t": (3.0, 4.0, 5.0)}, 2)


def test_an_address_is_the_same_model_only_under_a_version(tmp_path, url):
    versions = ["", "", "a", "a"]
    prints = [fingerprint_of(tmp_path, umbridge=url, version=v, **BEAM) for v in versions]
    assert prints[0] != prints[1]
    assert prints[2] == prints[3]


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"umbridge_model": ""}, "model.umbridge_model: .* beam, other"),
        ({"inputs": ["x"]}, r"model.inputs: .* \[1, 2\]"),
        ({"outputs": ["y"]}, r"model.outputs: .* \[2\]"),
        ({"umbridge": "localhost"}, "model.umbridge: must be an address"),
    ],
)
def test_a_umbridge_model_that_does_not_fit_is_bad_input(tmp_path, url, keys, told):
    with pytest.raises(InvalidInput, match=told):
        UmBridge(spec(tmp_path, **BEAM | {"umbridge": url} | keys))


TANK = """
    import math
    from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

    class Tank(Fmi2Slave):
        '''level' = inflow - rate * level, stepped exactly.'''

        def __init__(self, **keys):
            super().__init__(**keys)
            self.rate, self.inflow, self.level = 1.0, 0.0, 1.0
            fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
            self.register_variable(Real("rate", **fixed))
            self.register_variable(Real("inflow", causality=Fmi2Causality.input))
            self.register_variable(Real("level", causality=Fmi2Causality.output))

        def do_step(self, time, step):
            steady = self.inflow / self.rate
            self.level = steady + (self.level - steady) * math.exp(-self.rate * step)
            return self.level < 100
"""
NAMES = {"fmu": "Tank.fmu", "outputs": ["y"], "names": {"y": "level"}}


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    write(folder, {"tank.py": TANK})
    subprocess.run(
        [sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py"], cwd=folder, check=True
    )
    return folder


def test_an_fmu_is_read_at_the_time_asked_for(tank):
    points = [(0.5, 2), (0.25, 0.37), (1, 0), (-5, 2), (2, 1)]
    with runner_in(tank, inputs=["rate", "t"], **NAMES) as runner:
        outcomes = runner.run([{"rate": rate, "t": t} for rate, t in points])
    for (rate, t), outcome in zip(points, outcomes, strict=True):
        if rate < 0:
            assert "the FMU" in outcome.error
        else:
            assert outcome.outputs["y"] == pytest.approx(math.exp(-rate * t), rel=1e-9)


def test_an_fmu_follows_a_signal_through_a_trajectory(tank):
    t = np.linspace(0, 2, 21)
    with runner_in(
        tank, inputs=["rate", "inflow", "t"], trajectory=True, fmu_step=0.001, **NAMES
    ) as runner:
        (outcome,) = runner.run([{"rate": 1, "inflow": t, "t": t}])
    assert outcome.outputs["y"] == pytest.approx(t - 1 + 2 * np.exp(-t), abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"inputs": ["rat"]}, "model.inputs: .* did you mean 'rate'"),
        ({"inputs": ["level"]}, "model.inputs: .* not let 'level' be set"),
        ({"inputs": ["rate"], "fmu": "tank.py"}, "model.fmu: .* not a valid FMU"),
    ],
)
def test_an_fmu_that_does_not_fit_is_bad_input(tank, tmp_path, keys, told):
    with pytest.raises(InvalidInput, match=told):
        Fmu(spec(tank, **NAMES | keys), tmp_path)
