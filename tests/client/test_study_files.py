"""Study files as people write and save them."""

import json
import tomllib
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import outlast
from outlast import InvalidInput, Study
from outlast.study.tokens import mend
from outlast.v1 import study_pb2 as pb

EXAMPLES = sorted((Path(outlast.__file__).parent / "examples").rglob("*.toml"))

CLEAN = """\
title = "Träger"
[time]
end = 12.5
[random]
"σ" = { distribution = "lognormal", mean = 3.5, std = 0.25 }
[random.x]
distribution = "normal"
mean = -2.5
std = "k/2"
[[correlation]]
between = ["σ", "x"]
rho = -0.4
[design]
d = { choices = [0.5, -2], integer = true }
[analysis]
method = "monte_carlo"
max_calls = 100000
"""


def number(value):
    return pb.Quantity(number=value)


EXPECTED = pb.Study(
    title="Träger",
    time=pb.Time(end=number(12.5)),
    random={
        "σ": pb.RandomVariable(
            distribution=pb.DISTRIBUTION_LOGNORMAL, mean=number(3.5), std=number(0.25)
        ),
        "x": pb.RandomVariable(
            distribution=pb.DISTRIBUTION_NORMAL, mean=number(-2.5), std=pb.Quantity(formula="k/2")
        ),
    },
    correlation=[pb.Correlation(between=["σ", "x"], rho=number(-0.4))],
    design={"d": pb.DesignVariable(choices=[0.5, -2], integer=True)},
    analysis=pb.Analysis(method=pb.ANALYSIS_METHOD_MONTE_CARLO, max_calls=100000),
)
TEXTS = {
    "toml": CLEAN,
    "json": json.dumps(tomllib.loads(CLEAN), indent=2, ensure_ascii=False),
    "yaml": yaml.safe_dump(tomllib.loads(CLEAN), allow_unicode=True, default_flow_style=None),
}


@pytest.fixture
def load(tmp_path):
    def load(text, suffix="toml"):
        path = tmp_path / f"study.{suffix}"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return Study.load(path)

    return load


@pytest.fixture
def problems(load):
    def problems(text, suffix="toml"):
        with pytest.raises(InvalidInput) as caught:
            load(text, suffix)
        return caught.value.problems

    return problems


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_every_format_and_encoding_gives_the_same_message(load, suffix, encoding):
    assert load(TEXTS[suffix].replace("\n", "\r\n").encode(encoding), suffix).message == EXPECTED


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("-2.5", "−2.5"),
        ("-2", "–2"),
        ("3.5", "3,5"),
        ("0.25", "0,25"),
        ("0.25", ".25"),
        ("0.25", "2.5D-01"),
        ("-0.4", "−0,4"),
        ("100000", "1e5"),
        ("100000", "100 000"),
        ("true", "True"),
        ("lognormal", "Log-Normal"),
        ("monte_carlo", "Monte Carlo"),
        ("monte_carlo", "ANALYSIS_METHOD_MONTE_CARLO"),
        ("max_calls", "maxCalls"),
        ("random", "RANDOM"),
        (" ", "\xa0"),
    ],
)
def test_typed_variants_give_the_same_message(load, suffix, clean, typed):
    assert clean in TEXTS[suffix]
    assert load(TEXTS[suffix].replace(clean, typed), suffix).message == EXPECTED


@pytest.mark.parametrize(
    ("suffix", "clean", "typed"),
    [
        ("toml", '"σ" =', "σ ="),
        ("toml", '"normal"', "“Gaussian”"),
        ("toml", '"k/2"', "‘k/2’"),
        ("toml", "0.25 }", "0.25, }"),
        ("json", '"normal"', "„gauss“"),
        ("json", "100000", "100000,"),
        ("yaml", "k/2", "“k/2”"),
    ],
)
def test_pasted_quotes_bare_greek_keys_and_trailing_commas(load, suffix, clean, typed):
    assert clean in TEXTS[suffix]
    assert load(TEXTS[suffix].replace(clean, typed), suffix).message == EXPECTED


@pytest.mark.parametrize("suffix", TEXTS)
def test_the_format_is_found_without_a_suffix_and_inside_fences(load, suffix):
    assert load(f"```{suffix}\n{TEXTS[suffix]}\n```\n", "txt").message == EXPECTED


def test_a_windows_code_page_is_read_with_a_warning_or_as_declared(load):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert load('title = "Träger"'.encode("cp1252")).title == "Träger"
    greek = load("# coding: cp1253\n[constants]\nσ = 1".encode("cp1253"))
    assert dict(greek.message.constants) == {"σ": 1}


def test_names_keep_their_case_and_strings_their_characters(load):
    study = load('title = "A “b” – 1,5"\n[Constants]\nE = 1,5\ne = 2\n[define]\nf = "1.5-100"')
    assert study.to_dict() == {
        "title": "A “b” – 1,5",
        "constants": {"E": 1.5, "e": 2},
        "define": {"f": "1.5-100"},
    }
    assert load('[time]\nend = "200.5-100"').message.time.end.formula == "200.5-100"


def test_yaml_has_no_surprises(load):
    study = load(
        "title: 2024-01-01\n"
        "constants: {no: 1e5, on: 010, y: 1_000, null: 3}\n"
        "define: {f: min(no, on), g: 2}\n"
        "design:\n"
        "random:\n"
        "  a: &base {distribution: normal, mean: 1, std: 2}\n"
        "  b: {<<: *base, mean: 5}\n"
        "model: {outputs: [no, y], trajectory: yes, umbridge_config: {level: 2, name: '2'}}\n",
        "yaml",
    ).to_dict()
    assert study["title"] == "2024-01-01"
    assert study["constants"] == {"no": 1e5, "on": 10, "y": 1000, "null": 3}
    assert study["define"] == {"f": "min(no, on)", "g": "2"}
    assert study["random"]["b"] == {"distribution": "normal", "mean": 5, "std": 2}
    assert study["model"] == {
        "outputs": ["no", "y"],
        "trajectory": True,
        "umbridge_config": {"level": 2, "name": "2"},
    }


def test_how_to_run_the_simulator_stays_out_of_the_message(load):
    study = load('[model]\noutputs = ["y"]\ncommand = "solver --secret a,b"\ntimeout = 5')
    assert study.message == pb.Study(model=pb.Model(outputs=["y"]))
    assert (study.runner.command, study.runner.timeout) == (["solver --secret a,b"], 5)


def test_all_problems_come_at_once_with_path_line_and_suggestion(problems):
    found = problems(
        "[random]\n"
        'x = { distribution = "normall", mean = true, stdev = 1 }\n'
        "[[correlation]]\n"
        "rho = 0.1\n"
        "[[correlation]]\n"
        "rho = [1]\n"
        "[limit_states.g]\n"
        'fails_when = "x < 0"\n'
        "[analysis]\n"
        "max_calls = 2.5\n"
        'title = "late"\n'
    )
    expected = [
        ("random.x.distribution", 2, "did you mean 'normal'"),
        ("random.x.mean", 2, "a number or a formula, not true"),
        ("random.x.stdev", 2, "did you mean 'std'"),
        ("correlation[1].rho", 6, "not a list"),
        ("limit_states", 7, "did you mean 'limit_state'"),
        ("analysis.max_calls", 10, "a whole number"),
        ("analysis.title", 11, "top level"),
    ]
    assert [(problem.field, problem.line) for problem in found] == [row[:2] for row in expected]
    for problem, (_, _, words) in zip(found, expected, strict=True):
        assert words in problem.message
        assert problem.file.endswith("study.toml")


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("suffix", "text", "field", "line", "words"),
    [
        ("toml", "[constants]\nF = 2,000", "constants.F", 2, "decimal comma"),
        ("yaml", "constants:\n  F: 2,000", "constants.F", 2, "decimal comma"),
        ("json", '{"time":\n{"end": 2,000}}', "time.end", 2, "decimal comma"),
        ("toml", "[design.d]\nchoices = [1,5, 2,5]", "design.d.choices", 2, "decimal commas"),
        ("yaml", "cost: {discount_schedule: [0,05]}", "cost.discount_schedule", 1, "decimal comma"),
        ("toml", "[time]\nend = 1\nend = 2", "time.end", 3, "twice"),
        ("toml", "[time]\nend = 1\nEnd = 2", "time.end", 2, "twice"),
        ("yaml", "constants:\n  a: 1\n  a: 2", "constants.a", 2, "twice"),
        ("json", '{"time": {"end": 1, "end": 2}}', "time.end", 1, "twice"),
        ("toml", "[time]\nend = 1/12", "time.end", 2, "quotes"),
        ("toml", "[time]\nend = 5 years", "time.end", 2, "units"),
        ("toml", "[random]\nx = { distribution = normal }", "random.x.distribution", 2, "quotes"),
        ("toml", "[time]\nend = 2020-01-01", "time.end", 2, "not a date"),
        ("toml", "[time]\nnodes = 1e30", "time.nodes", 2, "limit"),
        ("toml", "[time]\nend = 1" + "0" * 400, "time.end", 2, "too large"),
        ("toml", "[time]\nend = 1" + "0" * 5000, "", None, "digits"),
        ("toml", '[limit_state]\ng = "x < 0"', "limit_state.g", 2, "fails_when"),
        ("toml", "a = " + "[" * 5000, "", None, "deeply"),
        ("toml", "", "", None, "empty"),
        ("json", "[1]", "", None, "not a list"),
        ("json", '{"title": "\\ud800"}', "title", 1, "Unicode"),
        ("yaml", "cost:\n  discount_rate:\n", "cost.discount_rate", 2, "not nothing"),
        ("yaml", "time:\n\tend: 1", "", 2, "tabs"),
        ("yaml", "title: !!python/object/apply:os.getcwd []", "title", 1, "tag"),
        ("yaml", "a: &a [*a]", "", None, "deeply"),
        ("yaml", BOMB, "", None, "aliases"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_names_its_place_and_cause(problems, suffix, text, field, line, words):
    (problem,) = problems(text, suffix)
    assert (problem.field, problem.line) == (field, line)
    assert words in problem.message


def test_a_tight_list_of_whole_numbers_is_just_that(load):
    study = load("[design]\na = {choices=[1,2,3]}\nb = {choices=[4,5],value=4}")
    assert study.to_dict()["design"] == {
        "a": {"choices": [1, 2, 3]},
        "b": {"choices": [4, 5], "value": 4},
    }


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(InvalidInput, match=r"absent\.toml: cannot read"):
        Study.load(tmp_path / "absent.toml")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_survive_writing_and_mending(load, path):
    study, text = Study.load(path), path.read_text("utf-8")
    assert load(study.to_toml()) == study
    assert tomllib.loads(mend(text, toml=True)) == tomllib.loads(text)


DATA = st.recursive(
    st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(DATA)
def test_mending_leaves_valid_json_as_it_was(data):
    assert json.loads(mend(json.dumps(data, ensure_ascii=False), toml=False)) == data


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.sampled_from(sorted(TEXTS)),
    st.integers(0, 250),
    st.integers(0, 6),
    st.text("[]{}\"'“”,.:=#&*!<?|-−σ1e \n\t\\", max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(
    tmp_path_factory, suffix, start, cut, typed
):
    path = tmp_path_factory.getbasetemp() / f"damaged.{suffix}"
    path.write_text(TEXTS[suffix][:start] + typed + TEXTS[suffix][start + cut :], "utf-8")
    try:
        study = Study.load(path)
    except InvalidInput as error:
        assert error.problems and all(problem.file for problem in error.problems)
    else:
        assert Study.from_dict(tomllib.loads(study.to_toml())) == study
