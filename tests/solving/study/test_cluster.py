"""Studies on a real Dask scheduler with two worker processes, all on 127.0.0.1."""

import importlib.util
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import DEFAULT, wait_until

from solvers.study import Study, run_study

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the workers by name. Each runs in a folder of its own."""
    processes = {}

    def start(name, kind, *arguments):
        (tmp_path / name).mkdir()
        command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--host=127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0", *arguments]
        processes[name] = subprocess.Popen(command, cwd=tmp_path / name, stderr=subprocess.DEVNULL)

    try:
        start("scheduler", "scheduler", "--port=0", "--scheduler-file=address.json")
        file = tmp_path / "scheduler" / "address.json"
        address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        for name in ("one", "two"):
            start(name, "worker", address, "--nthreads=1", "--no-nanny", f"--name={name}")
        yield address, processes
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_rows_though_a_worker_is_killed(cluster, tmp_path):
    address, processes = cluster
    agents = ["q-learning", *(["ppo-lagrangian"] if importlib.util.find_spec("stable_baselines3") else [])]
    DEFAULT.replace(antennas=200).to_toml(tmp_path / "mine.toml")
    study = Study(tmp_path / "mine.toml", agents, seeds=2, steps=8000, references="exact")
    (tmp_path / "mine.toml").unlink()  # no worker can have read it
    with distributed.Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(2, timeout=120)
        running = pool.submit(run_study, study, tmp_path / "remote", scheduler=address)
        wait_until(lambda: all(client.processing().values()) or running.done())
        assert not running.done(), running.result()
        processes["two"].kill()
        remote = running.result(timeout=300)
    local = run_study(study, tmp_path / "local")
    assert (tmp_path / "remote" / "results.csv").read_text() == (tmp_path / "local" / "results.csv").read_text()
    assert [run.curve for run in remote.runs] == [run.curve for run in local.runs]
    assert len(list((tmp_path / "remote").rglob("model.*"))) == 2 * len(agents)
    assert not list((tmp_path / "one").iterdir())


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setattr("solvers.study.scheduling._CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="No Dask scheduler answers"):
            run_study(Study(), tmp_path / "out", scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert not (tmp_path / "out").exists()
