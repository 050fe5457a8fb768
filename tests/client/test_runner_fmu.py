"""FMI 2 by way of PythonFMU, and FMI 3 by way of a unit in C."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
import pytest

from outlast import InvalidInput, Study
from outlast.runners.fmu import Fmu
from outlast.runners.spec import RunFailed, Spec
from tests.lag_unit import KINDS, build
from tests.simulators import lines_of, runner_in, write


def spec(folder, **model):
    study = Study.from_dict({"model": model}, folder)
    return Spec(study.runner, study.message.model, folder)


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
            self.passed = 0.0
            self.register_variable(Real("passed", causality=Fmi2Causality.output))
            self.register_variable(Real("level", causality=Fmi2Causality.output))

        def do_step(self, time, step):
            self.passed = self.inflow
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


@pytest.mark.parametrize("step", [1, 0.5, 0.01])
def test_an_output_answers_the_input_of_its_own_instant(tank, step):
    keys = {"inputs": ["inflow", "t"], "outputs": ["passed"], "trajectory": True, "fmu_step": step}
    series = [(0, 10, 0), (7, -1, 3)]
    with runner_in(tank, fmu="Tank.fmu", **keys) as runner:
        outcomes = runner.run([{"inflow": u, "t": (0, 1, 2)} for u in series])
    assert [outcome.outputs["passed"] for outcome in outcomes] == series


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    if cross_compiled := os.environ.get("OUTLAST_TEST_UNITS"):
        return Path(cross_compiled)
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    folder = tmp_path_factory.mktemp("fmi3")
    build(folder, "cc", f"{fmpy.platform_tuple}/lag{fmpy.sharedLibraryExtension}")
    return folder


ELEMENTS = {"a": "gain[1,1]", "b": "gain[2,1]", "u": "u[1]", "y1": "y[1]", "y2": "y[2]"}


def unit(lag, scratch, kind, inputs, outputs, **keys):
    keys = {"names": ELEMENTS} | keys
    return Fmu(spec(lag, fmu=f"{kind}.fmu", inputs=inputs, outputs=outputs, **keys), scratch)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("t", [0.0, 0.37])
def test_elements_of_arrays_are_set_and_read(lag, tmp_path, kind, t):
    model = unit(lag, tmp_path, kind, ["a", "b", "u", "t"], ["y1", "y2", "x"])
    found = model.run({"a": 2.0, "b": 10.0, "u": 5.0, "t": t}, 1)
    expected = [2 * 5, 10 * 5 + 3, 5 * (1 - math.exp(-t))]
    assert np.concatenate(list(found.values())) == pytest.approx(expected, abs=1e-3)


# A pulse of 100 from 2 to 2.01, far shorter than a step of the grid.
TIMES = (0.0, 1.0, 2 - 1e-6, 2 + 1e-6, 2.01 - 1e-6, 2.01 + 1e-6, 3.0, 40.0)
PULSE = {"u": (0.0, 0.0, 0.0, 100.0, 100.0, 0.0, 0.0, 0.0), "gear": (0, 3, 3, 1, 1, 2, 2, 5)}
PEAK = 100 * (1 - math.exp(-0.01))
RESPONSE = [0, 0, 0, 0, PEAK, PEAK, PEAK * math.exp(-0.99), 0]


@pytest.mark.parametrize("kind", ["free", "exchange"])
def test_a_short_pulse_is_felt_in_full_and_on_time(lag, tmp_path, kind):
    model = unit(lag, tmp_path, kind, ["u", "gear", "t"], ["y1", "x", "shown"], trajectory=True)
    found = model.run(PULSE | {"t": TIMES}, 1)
    assert found["y1"] == pytest.approx(PULSE["u"], abs=1e-6)
    assert found["x"] == pytest.approx(RESPONSE, abs=1e-3)
    assert tuple(found["shown"]) == PULSE["gear"]


def test_equal_steps_do_not_lag_and_must_resolve_the_pulses(lag, tmp_path):
    def run(step, point):
        keys = {"trajectory": True, "fmu_step": step}
        return unit(lag, tmp_path, "fixed", ["u", "t"], ["y1", "x"], **keys).run(point, 1)

    assert run(0.7, {"u": (0.0, 10.0, 0.0), "t": (0.0, 1.0, 2.0)})["y1"] == pytest.approx(
        [0, 10, 0]
    )
    pulse = {"u": PULSE["u"][:-1], "t": TIMES[:-1]}
    assert run(7e-4, pulse)["x"] == pytest.approx(RESPONSE[:-1], abs=0.1)
    with pytest.raises(InvalidInput, match=r"fmu_step.*miss a peak"):
        run(0.07, pulse)


@pytest.mark.parametrize("kind", ["free", "exchange"])
def test_an_instance_is_freed_after_an_error(lag, tmp_path, kind):
    model = unit(lag, tmp_path, kind, ["a"], ["y1"])
    (lag / "log").unlink(missing_ok=True)
    with pytest.raises(RunFailed, match="ExitInitializationMode") as failure:
        model.run({"a": -1.0}, 1)
    assert not failure.value.interrupted
    assert model.run({"a": 2.0}, 2)["y1"] == [6]
    assert lines_of(lag / "log") == ["made", "freed"] * 2


@pytest.mark.parametrize("name", ["gain", "gain[3,1]", "gain[0,1]", "gain[1]"])
def test_an_array_is_named_by_an_element_that_it_has(lag, tmp_path, name):
    with pytest.raises(InvalidInput, match=r'"gain\[1,1\]" to "gain\[2,2\]"'):
        unit(lag, tmp_path, "free", ["a"], ["x"], names={"a": name})
