"""`outlast serve --dask`, on a real scheduler with two worker processes."""

import psutil
from distributed import Client, LocalCluster

from tests.server.support import formula_study, result, submit
from tests.servers import running_server, wait_until


def test_a_worker_killed_in_mid_run_changes_nothing_in_the_answer(connection, tmp_path):
    analysis = {"method": "monte_carlo", "tolerance": 0.02}
    study = formula_study("a + b*t > 3.5", time={"end": 1, "nodes": 1000}, analysis=analysis)
    local = result(connection, submit(connection, study, seed=5))
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path,
        ) as cluster,
        Client(cluster) as dask,
        running_server(tmp_path / "store", "--dask", cluster.scheduler_address) as server,
        server.connect() as remote,
    ):
        nanny = cluster.workers[0]
        address, victim = nanny.worker_address, psutil.Process(nanny.pid)
        # Frozen, it is sure to have unfinished blocks when it dies.
        victim.suspend()
        try:
            job = submit(remote, study, seed=5)
            wait_until(lambda: dask.processing()[address])
        finally:
            victim.kill()
        assert result(remote, job) == local
