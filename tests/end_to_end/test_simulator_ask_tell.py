import csv
import io
import json

import pytest
from typer.testing import CliRunner

from outlast import AskTell, Client, InvalidInput, OutlastError, Study
from outlast.cli.app import build_app
from tests.servers import server  # noqa: F401
from tests.simulators import STUDY, output_of, response, true_pf, write


@pytest.fixture
def study(tmp_path):
    write(tmp_path, {"rig.toml": STUDY})
    return Study.load(tmp_path / "rig.toml", {"analysis.batch": 3})


def test_a_session_resumes_and_gives_the_answer_of_a_worker(study, server):  # noqa: F811
    with AskTell(study, seed=1, server=server.address) as session:
        first, second = session.ask(2)
        assert session.ask()[0].number not in (first.number, second.number)
        for unusable in {"g": float("nan")}, {"h": 1}, {"g": [1, 2]}, {"g": "high"}, None:
            with pytest.raises(InvalidInput):
                session.tell(first, unusable)
        session.tell(first, response(**first.inputs))
        with pytest.raises(OutlastError, match="still waits"):
            session.result()

    with AskTell(study, seed=1, server=server.address) as session:
        trials = []
        for trial in session:
            trials.append(trial)
            session.tell(trial, response(**trial.inputs))
        result = session.result()
    assert trials[0] == second
    assert result.model_calls == len(trials) + 1
    assert result.system.pf == pytest.approx(true_pf(), rel=0.2)
    with Client(server.address) as client:
        assert client.run(study, seed=1, model=response).system.pf == result.system.pf

    # Nothing shows that a rig is the same one, so the next job does not take these answers.
    with AskTell(study, seed=1, server=server.address) as session:
        assert session.ask() == [first]


def test_a_table_is_asked_for_filled_in_and_told(study, server, tmp_path):  # noqa: F811
    def outlast(*words):
        run = CliRunner().invoke(
            build_app(words[0]),
            [*map(str, words), "--server", server.address],
            catch_exceptions=False,
        )
        return run.stdout

    with Client(server.address) as client:
        job = client.submit(study, seed=2)
        (run,) = json.loads(outlast("ask", job.id, "--count", 1, "--json"))["runs"]
        assert "asked for again" in outlast("tell", job.id, "--run", run["run"], "--error", "jam")
        told = 0
        while rows := list(csv.DictReader(io.StringIO(outlast("ask", job.id)))):
            with (tmp_path / "told.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, rows[0])
                writer.writeheader()
                for row in rows:
                    writer.writerow(row | response(*(float(row[n]) for n in ("x1", "x2", "t"))))
            assert outlast("tell", job.id, tmp_path / "told.csv").startswith("kept")
            told += len(rows)
        assert "first answer stands" in outlast("tell", job.id, "--run", 1, "g=1.0D+03")
        result = job.result()
    assert (result.model_calls, result.failed_calls) == (told + 1, 1)
    assert result.system.pf == pytest.approx(true_pf(), rel=0.2)


def test_answers_outlive_the_private_server(study, tmp_path):
    store = tmp_path / "store"
    with AskTell(study, store=store) as session:
        (trial,) = session.ask()
    output_of("tell", session.job.id, "--run", trial.number, "g=21.5", "--store", store)
    (row,) = csv.DictReader(io.StringIO(output_of("export", session.job.id, "--store", store)))
    assert (float(row["x1"]), float(row["g"])) == (trial.inputs["x1"], 21.5)
