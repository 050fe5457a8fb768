"""Drivers written for Dakota's fork interface."""

import pytest

from outlast import Study
from outlast.runners import open_runner
from tests.client.commands import run
from tests.simulators import write

# As Dakota 6.24 writes them for the same point.
STANDARD = """
      2 variables
      1.500000000000000e+00 x
     -2.000000000000000e-05 load
      2 functions
      1 ASV_1:stress
      1 ASV_2:sway
      2 derivative_variables
      1 DVV_1:x
      2 DVV_2:load
      0 analysis_components
      1 eval_id
      0 metadata
"""
APREPRO = """
    { DAKOTA_VARS     =                      2 }
    { x               =  1.500000000000000e+00 }
    { load            = -2.000000000000000e-05 }
    { DAKOTA_FNS      =                      2 }
    { ASV_1:stress    =                      1 }
    { ASV_2:sway      =                      1 }
    { DAKOTA_DER_VARS =                      2 }
    { DVV_1:x         =                      1 }
    { DVV_2:load      =                      2 }
    { DAKOTA_AN_COMPS =                      0 }
    { DAKOTA_EVAL_ID  =                      1 }
    { DAKOTA_METADATA =                      0 }
"""


def drive(folder, reply, **keys):
    driver = f"""
        #!/bin/sh
        test "$1 $2" = "$DAKOTA_PARAMETERS_FILE $DAKOTA_RESULTS_FILE" || exit 9
        cp "$1" {folder}/seen
        printf '{reply}\\n' > "$2"
        false
    """
    write(folder, {"driver": driver})
    names = {"inputs": ["x", "load"], "outputs": ["stress", "sway"]}
    return run(folder, {"x": 1.5, "load": -2e-5}, command="driver", dakota=True, **names, **keys)


@pytest.mark.parametrize(("aprepro", "expected"), [(False, STANDARD), (True, APREPRO)])
def test_a_driver_gets_the_parameters_file_that_dakota_writes(tmp_path, aprepro, expected):
    def fields(text):
        rows = [line.split() for line in text.strip().splitlines()]
        return [
            [float(word) if "000e" in word or "02e-" in word else word for word in row]
            for row in rows
        ]

    assert drive(tmp_path, "1 2", aprepro=aprepro).outputs == {"stress": 1, "sway": 2}
    assert fields((tmp_path / "seen").read_text()) == fields(expected)


@pytest.mark.parametrize(
    "reply",
    [
        "1.5D+00 f1\\n2.5 f2\\n",
        "2.5 sway 1.5 stress",
        "2.5 SWAY 1.5 STRESS",
        "sway = 2.5\\nstress = 1.5",
        "1.5 f\\n2.5\\n[ 1 2 ]\\n[[ 1 0\\n0 1 ]]",
        "  1.5000000000000000E+00 stress\\n  2.5000000000000000E+00 sway",
        '{"functions": {"sway": 2.5, "stress": 1.5}, "gradients": {"stress": [1, 2]}}',
    ],
)
def test_a_drivers_results(tmp_path, reply):
    assert drive(tmp_path, reply).outputs == {"stress": 1.5, "sway": 2.5}


@pytest.mark.parametrize(
    ("reply", "told"),
    [
        ("FAIL mesh 1 2", "FAIL mesh"),
        ('{"fail": true, "functions": {"stress": 1, "sway": 2}}', "the driver reported"),
        ('{"functions": {"stress": "NaN", "sway": 2}}', "NaN"),
        ('{"functions": {"stress": 1}}', "1 values for 2"),
        ('{"functions": {"stress": null, "sway": 2}}', "not a number"),
        ("1.5 stress", "1 values for 2"),
        ("nan 1", "NaN"),
        ("2.5 sway 1.5", "against the order"),
        ("1.5 E+02 2.5", "no value"),
        ("1.5 **** 2.5", "no value"),
        ("error 12 in step 3", "no value"),
        ("1.5 2.5 FAILED", "no value"),
    ],
)
def test_a_drivers_failures(tmp_path, reply, told):
    assert told in drive(tmp_path, reply).error


@pytest.mark.parametrize(
    ("ending", "interrupted"),
    [("kill -KILL $$", True), ("sh -c 'kill -KILL $$'", True), ("exit 1", False)],
)
def test_a_driver_that_dies_in_mid_write_gives_no_value(tmp_path, ending, interrupted):
    write(tmp_path, {"driver": f'#!/bin/sh\nprintf 21 > "$2"\n{ending}'})
    outcome = run(tmp_path, command="driver", dakota=True)
    assert "cut short" in outcome.error
    assert outcome.interrupted == interrupted


# Pre-processing, analysis and post-processing, with all but the parameters in a template folder.
THREE_STEPS = {
    "templatedir/driver.sh": """
        #!/bin/sh
        bars=$(awk '$2 == "bars" { print $1 }' "$1")
        area=$(awk '$2 == "area" { print $1 }' "$1")
        sed "s/{bars}/$((bars))/; s/{area}/$area/" deck.template > deck.in
        solver.sh deck.in > deck.out
        grep total deck.out | cut -d= -f2 > results.tmp
        mv results.tmp "$2"
    """,
    "templatedir/solver.sh": """
        #!/bin/sh
        awk -v k="$(cat mesh/factor)" '{ print "total=" $1 * $2 * k }' "$1"
    """,
    "templatedir/deck.template": "{bars} {area}\n",
    "templatedir/mesh/factor": "10",
}
INTEGER = {"lower": 1, "upper": 9, "integer": True}


@pytest.mark.parametrize(
    ("command", "bars"),
    [("driver.sh", INTEGER), ("./driver.sh", INTEGER), ("sh driver.sh", {"choices": [2, 3, 4]})],
)
def test_a_template_folder_lands_flat_and_integers_stay_whole(tmp_path, command, bars):
    write(tmp_path, THREE_STEPS)
    model = {"command": command, "dakota": True, "files": ["templatedir/*"], "keep_runs": "runs"}
    model |= {"inputs": ["bars", "area"], "outputs": ["y"]}
    design = {"bars": bars, "area": {"lower": 1, "upper": 3}}
    with open_runner(Study.from_dict({"design": design, "model": model}, tmp_path)) as runner:
        (outcome,) = runner.run([{"bars": 3, "area": 2}])
    assert outcome.outputs == {"y": 60}, outcome.error
    words = " ".join(next(tmp_path.glob("runs/*/params.in")).read_text().split())
    assert "3 bars 2.0000000000000000e+00 area" in words
    assert "1 derivative_variables 2 DVV_1:area" in words
