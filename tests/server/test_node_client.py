"""The example in examples/node, with a real Node against a real server."""

import json
import math
import shutil
import subprocess
from pathlib import Path
from statistics import NormalDist

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.skipif(not shutil.which("npm"), reason="needs Node.js and npm")
def test_a_client_made_from_the_protos_alone_runs_a_job_and_its_simulator(server, tmp_path):
    for name in "client.js", "package.json":
        shutil.copy(ROOT / "examples" / "node" / name, tmp_path)
    install = ["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    subprocess.run(install, cwd=tmp_path, check=True)
    run = ["env", "no_grpc_proxy=127.0.0.1", "node", "client.js", server.address, ROOT / "protos"]
    answer = json.loads(subprocess.check_output(run, cwd=tmp_path, timeout=300))
    # The section is smallest, 1.6, at the end of the life, and the margin there is normal.
    exact = NormalDist(260 - 300 / 1.6, math.hypot(15, 40 / 1.6)).cdf(0)
    assert answer["converged"]
    assert answer["pf"] == pytest.approx(exact, rel=0.1)
