"""Studies built and changed in Python, and all that is derived from the protos."""

import json
import pickle
import tomllib
import typing
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from google.protobuf import json_format

import outlast
from outlast import InvalidInput, Result, Study, result
from outlast.study import hints
from outlast.study.keys import fields_of
from outlast.study.overrides import parse_settings
from outlast.study.schema import json_schema
from outlast.v1 import result_pb2, service_pb2, study_pb2
from outlast.views import View

EXAMPLES = sorted((Path(outlast.__file__).parent / "examples").rglob("*.toml"))
BASE = Study(
    constants={"length": 2},
    random={"x": {"distribution": "normal", "mean": "length", "cov": 0.1}},
    correlation=[{"between": ["x", "y"], "rho": 0.1}],
)


def changed(*settings):
    return BASE.updated(parse_settings(settings)).to_dict()


@pytest.mark.parametrize(
    ("setting", "path", "expected"),
    [
        ("analysis.tolerance=0.02", ["analysis", "tolerance"], 0.02),
        ("analysis.max_calls = 1e3", ["analysis", "max_calls"], 1000),
        ("Analysis.Method=Kriging", ["analysis", "method"], "kriging"),
        ('analysis.method="form"', ["analysis", "method"], "form"),
        ("title=007", ["title"], "007"),
        ("random.x.mean=2*length", ["random", "x", "mean"], "2*length"),
        ("random.x.MEAN=-3", ["random", "x", "mean"], -3),
        ("limit_state.g.fails_when=x >= 3", ["limit_state", "g", "fails_when"], "x >= 3"),
        ("design.n.integer=true", ["design", "n", "integer"], True),
        ("design.n.choices=[1, 2.5]", ["design", "n", "choices"], [1, 2.5]),
        ("model.outputs=[a,b]", ["model", "outputs"], ["a", "b"]),
        ("model.python=beam:run", ["model", "python"], "beam:run"),
        ('cost.failure={ system = "2*length" }', ["cost", "failure"], {"system": "2*length"}),
        ("process.w={kind=gbm,drift=1}", ["process", "w"], {"kind": "gbm", "drift": 1}),
        ('time={"end": 3}', ["time"], {"end": 3}),
        ("correlation[0].rho=0.5", ["correlation", 0], {"between": ["x", "y"], "rho": 0.5}),
        ("correlation.1.rho=0.5", ["correlation", 1], {"rho": 0.5}),
        ("random.x.cov=null", ["random", "x"], {"distribution": "normal", "mean": "length"}),
    ],
)
def test_a_setting_changes_its_key(setting, path, expected):
    found = changed(setting)
    for step in path:
        found = found[step]
    assert found == expected


def test_later_settings_win_and_the_original_stays():
    before = BASE.to_dict()
    assert changed("time.end=1", "time={start=2}", "time.end=3")["time"] == {"start": 2, "end": 3}
    assert changed("time.nodes=null") == before == BASE.to_dict()


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("analysis.tolerance", "key=value"),
        ("analysis.tolerence=1", "did you mean 'tolerance'"),
        ("analysis..x=1", "expected a key"),
        ("analysis.tolerance=tight", "expected a number"),
        ("analysis.tolerance.x=1", "not a table"),
        ("correlation[3].rho=1", "no item 3"),
        ("correlation.rho=1", "which item"),
        ("design.n.choices=1,2", "brackets"),
        ("design.n.choices=[1, 2", "brackets"),
        ("constants.Length=3", "did you mean 'length'"),
        ("random.z=null", "no such key"),
        ("0=2", "unknown key"),
    ],
)
def test_a_bad_setting_is_refused(setting, words):
    with pytest.raises(InvalidInput, match=words):
        changed(setting)


def test_a_setting_can_mend_a_file_and_is_not_blamed_on_its_lines(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("[Analysis]\nTolerance = true\n")
    assert Study.load(path, {"analysis.tolerance": 0.1}).message.analysis.tolerance == 0.1
    with pytest.raises(InvalidInput) as caught:
        Study.load(path, {"analysis.tolerance": "tight"})
    assert [(problem.file, problem.line) for problem in caught.value.problems] == [
        ("override", None)
    ]


def test_a_problem_is_placed_at_the_nearest_line_of_whoever_caused_it(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("[random.x]\nmean = 1\n[random.X]\nmean = 1\n")
    study = Study.load(path, {"random.y.std": 1, "random.x.std": 1})
    places = {
        "random.x.distribution": (str(path), 1),
        "random.X.mean": (str(path), 4),
        "limit_state": (str(path), None),
        "random.y.distribution": ("override", None),
        "reuse_job_ids[0]": ("", None),
    }
    found = study.locate(outlast.Problem(field, "is wrong") for field in places)
    assert {problem.field: (problem.file, problem.line) for problem in found} == places


def test_numpy_values_and_paths_are_plain_values():
    study = Study(
        constants={"a": np.float32(0.5), "b": np.int64(2)},
        design={"d": {"choices": np.array([1, 2]), "integer": np.True_}},
        model={"template": Path("deck.in")},
    )
    assert study.to_dict() == {
        "constants": {"a": 0.5, "b": 2},
        "design": {"d": {"choices": [1, 2], "integer": True}},
        "model": {"template": "deck.in"},
    }
    assert pickle.loads(pickle.dumps(study)) == study


@pytest.mark.parametrize(
    "name", sorted({*study_pb2.DESCRIPTOR.message_types_by_name} - {"Quantity"})
)
def test_the_type_hints_have_the_protos_keys(name):
    message = study_pb2.DESCRIPTOR.message_types_by_name[name]
    assert set(typing.get_type_hints(getattr(hints, name))) == set(fields_of(message))


@pytest.mark.parametrize(
    "message",
    [*result_pb2.DESCRIPTOR.message_types_by_name.values(), service_pb2.FailedAttempt.DESCRIPTOR],
    ids=lambda message: message.name,
)
def test_the_result_classes_have_the_protos_fields(message):
    classes = getattr(result, message.name).__mro__
    names = {
        name for one in classes if one is not View for name in vars(one).get("__annotations__", ())
    }
    assert names - {"message", "study", "job_id"} == set(message.fields_by_name)


def test_every_public_name_can_be_imported():
    assert all(getattr(outlast, name) for name in outlast.__all__)


def test_the_schema_accepts_the_examples_and_describes_every_key():
    schema = json_schema()
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for path in EXAMPLES:
        validator.validate(tomllib.loads(path.read_text("utf-8")))
    assert '"description": ""' not in json.dumps(schema)
    assert (
        "half-width" in schema["properties"]["analysis"]["properties"]["tolerance"]["description"]
    )


@pytest.mark.parametrize(
    "tables",
    [
        {"randm": {}},
        {"random": {"x": {"stdev": 1}}},
        {"random": {"x": {"distribution": "bell"}}},
        {"random": {"x": {"mean": True}}},
        {"time": {"nodes": 2.5}},
        {"correlation": [{"rho": [1]}]},
        {"model": {"pyton": "a:b"}},
    ],
)
def test_the_schema_and_the_reader_refuse_the_same_faults(tables):
    assert not jsonschema.Draft7Validator(json_schema()).is_valid(tables)
    with pytest.raises(InvalidInput):
        Study.from_dict(tables)


MESSAGE = result_pb2.Result(
    model_calls=2**40,
    stop_reason=result_pb2.STOP_REASON_MAX_CALLS,
    times=[0, 1],
    system={"pf": 0.25, "cumulative": [0.1, 0.25]},
    limit_states={"σ": {"pf": 0.25, "pf_lower": 0.0, "target": {"max_pf": 0.1}}},
    constraints={"depth": float("-inf")},
    cost={"periods": [{"end": 1}]},
)


def test_json_is_protobufs_own_with_defaults_and_plain_integers():
    text = Result(MESSAGE, BASE).to_json()
    assert json_format.Parse(text, result_pb2.Result()) == MESSAGE
    data = json.loads(text, parse_constant=pytest.fail)
    assert (data["model_calls"], data["converged"], data["warnings"]) == (2**40, False, [])
    assert "pf_lower" not in data["system"]
    assert data["limit_states"]["σ"]["pf_lower"] == 0
    assert Result(result_pb2.Result(), BASE).to_dict()["cost"]["total"] == 0


def test_a_result_reads_as_plain_python():
    found = pickle.loads(pickle.dumps(Result(MESSAGE, BASE, "job")))
    assert found.stop_reason == "max_calls"
    assert (found.system.cumulative * 4).tolist() == [0.4, 1]
    assert (found.system.pf_lower, found.system.target, found.bounds) == (None, None, None)
    assert found.limit_states["σ"].target.max_pf == 0.1
    assert found.cost.periods[0].end == 1
    assert "NOT converged (max_calls)" in repr(found)
    with pytest.raises(AttributeError, match="pff"):
        _ = found.system.pff
