import json
import os
import signal
import socket

import pytest
import xarray as xr
from sweep_case import STUDY, sweep

from sqjax._cli import main
from sqjax._sweep import workers
from sqjax._sweep.job import Job
from sqjax._sweep.store import DiskStore

distributed = pytest.importorskip("distributed")


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, monkeypatch, capsys):
    study = STUDY.replace({"sweep.learner.gain[0,1]": {"linspace": [3.5, 12, 24]}})
    study.save(file := tmp_path / "study.toml")
    local = sweep(study)
    monkeypatch.setattr(Job, "run", lambda _: pytest.fail("it simulated here"))
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids, write, stored, killed = client.run(os.getpid), DiskStore.write, [], []

        def write_then_kill(store, block, arrays):
            write(store, block, arrays)
            stored.append(block)
            if not killed and (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(len(stored))

        monkeypatch.setattr(DiskStore, "write", write_then_kill)
        out = tmp_path / "runs.zarr"
        flags = ["--scheduler", cluster.scheduler_address, "--block-size", "16", "--json"]
        assert main(["sweep", str(file), "--out", str(out), *flags]) == 0

    assert killed[0] < len(stored) == 24
    assert json.loads(capsys.readouterr().out)["runs"] == 24 * 16
    xr.testing.assert_equal(xr.open_zarr(out).load(), local)


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch, capsys):
    STUDY.save(file := tmp_path / "study.toml")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["sweep", str(file), "--out", str(tmp_path / "runs.zarr"), "--scheduler", address]) == 2
    assert f"cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [file]
