import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from outlast import InvalidInput, wire
from outlast.evaluation_files import read_answers, read_evaluations, write_evaluations
from outlast.v1 import service_pb2 as pb
from outlast.v1 import study_pb2

numbers = st.floats(allow_nan=False, allow_infinity=False)


def study(inputs=("x", "t"), outputs=("y",), **model):
    model = study_pb2.Model(inputs=inputs, outputs=outputs, **{"fingerprint": "ab12"} | model)
    return study_pb2.Study(model=model, process={"load": study_pb2.Process()})


def run(number, inputs, outputs=None, error=""):
    points = {"inputs": wire.to_point(inputs), "outputs": wire.to_point(outputs or {})}
    return pb.Evaluation(job_id="job1", number=number, error=error, **points)


def values(evaluations):
    return [wire.from_point(e.inputs) | wire.from_point(e.outputs) for e in evaluations]


def read(folder, text, of):
    (folder / "runs.csv").write_text(text)
    return values(read_evaluations(folder / "runs.csv", of))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(numbers, numbers, numbers), min_size=1, max_size=4))
def test_an_export_reads_back_exactly(tmp_path_factory, rows):
    path, of = tmp_path_factory.getbasetemp() / "runs.csv", study(["σ", "run"], ["error"])
    runs = [run(i, {"σ": a, "run": b}, {"error": c}) for i, (a, b, c) in enumerate(rows, 1)]
    failed = run(9, {"σ": 1, "run": 2}, error='=cmd|"x"\nline 2, 3; 4')
    write_evaluations(path, [failed, *runs, failed], of.model)
    assert values(read_evaluations(path, of)) == values(runs)
    assert ',"=' not in path.read_text()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.tuples(numbers, st.lists(numbers, min_size=2, max_size=5)), min_size=1, max_size=3)
)
def test_trajectories_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "runs.csv"
    of = study(["x", "level", "t"], trajectory=True)
    runs = [
        run(i, {"x": x, "level": [1] * len(y), "t": range(len(y))}, {"y": y})
        for i, (x, y) in enumerate(rows, 1)
    ]
    write_evaluations(path, runs, of.model)
    assert values(read_evaluations(path, of)) == values(runs)


def test_runs_of_a_model_that_has_changed_are_refused(tmp_path):
    write_evaluations(tmp_path / "runs.csv", [run(1, {"x": 1, "t": 2}, {"y": 3})], study().model)
    with pytest.raises(InvalidInput, match="line 2: this run is of another model"):
        read_evaluations(tmp_path / "runs.csv", study(fingerprint="cd34"))


def test_tables_that_people_make(tmp_path):
    text = "Rig 4\n\nY (MPa);note;T;X\n1,5;ok;0;2\n;broke;1;2\n2,5D+01;;2;3\n"
    assert read(tmp_path, text, study()) == [{"x": 2, "t": 0, "y": 1.5}, {"x": 3, "t": 2, "y": 25}]
    text = "t,x,load,y\n0,1,5,7\n1,1,5,8\n0,2,5,9\n1,2,5,10\n"
    assert read(tmp_path, text, study(["x", "load", "t"], trajectory=True)) == [
        {"t": (0, 1), "x": 1, "load": (5, 5), "y": (7, 8)},
        {"t": (0, 1), "x": 2, "load": (5, 5), "y": (9, 10)},
    ]


@pytest.mark.parametrize(
    ("text", "of", "told"),
    [
        ("x,y\n1,2\n", study(), "no column 't'"),
        ("x,t,y\n1,2,3\n,2,3\n", study(), "line 3: column 'x' has no finite number"),
        ("x,t,y\n1,2,3\n1,2,inf\n", study(), "line 3: column 'y' has no finite number"),
        ("x,t,y\n1,2,\n", study(), "no row has y"),
        ("T,y\n1,2\n", study(["T", "t"]), "could be T or t"),
        ("run,x,t,y\n1,1,0,3\n1,1,0,4\n", study(trajectory=True), "instant twice"),
        ("x,t,y\n1,2,3\n", study_pb2.Study(), "only a study with a .model."),
    ],
)
def test_faulty_tables_are_refused_by_line_and_cause(tmp_path, text, of, told):
    with pytest.raises(InvalidInput, match=told):
        read(tmp_path, text, of)


def test_answers_are_the_rows_filled_in_and_belong_to_one_job(tmp_path):
    path, model = tmp_path / "asked.csv", study().model
    point = {"x": 1, "t": 2}
    write_evaluations(
        path, [run(4, point, {"y": 3}), run(5, point), run(6, point, error="jam")], model
    )
    answers = read_answers(path, pb.Job(id="job1", model=model))
    assert [(a.number, dict(a.outputs.scalars), a.error) for a in answers] == [
        (4, {"y": 3}, ""),
        (6, {}, "jam"),
    ]
    with pytest.raises(InvalidInput, match="another job"):
        read_answers(path, pb.Job(id="job2", model=model))
