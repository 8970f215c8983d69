"""Studies on a real Dask scheduler with two worker processes, all on 127.0.0.1."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import COMMAND, DEFAULT, wait_until

import solvers
from solvers.study import RunsFailedError, Study, run_study

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.processes]
OURS = ("solvers", "massive_mimo_env")


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, the processes by name, and how to add a worker. Each has a folder of its own.

    The scheduler cannot import this project, and gives a run up at its first lost worker.
    """
    processes = {}

    def start(name, kind, *arguments, hidden=()):
        (tmp_path / name).mkdir()
        code = f"import sys; sys.modules.update(dict.fromkeys({hidden}))\n"
        code += f"from distributed.cli.dask_{kind} import main; main()"
        command = [sys.executable, "-c", code, "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        variables = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
        processes[name] = subprocess.Popen(
            [*command, *arguments], cwd=tmp_path / name, env=variables, stderr=subprocess.DEVNULL
        )

    def add(name, **keywords):
        start(name, "worker", address, "--nthreads=1", "--no-nanny", f"--name={name}", **keywords)

    try:
        start("scheduler", "scheduler", "--port=0", "--scheduler-file=address.json", hidden=OURS)
        file = tmp_path / "scheduler" / "address.json"
        address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        yield address, processes, add
    finally:
        for process in processes.values():
            process.kill()
            process.wait()


@pytest.mark.parametrize("blow", [pytest.param("kill", marks=pytest.mark.largest), "terminate"])
def test_a_cluster_gives_the_local_rows_though_a_worker_is_lost(blow, cluster, tmp_path):
    address, processes, add = cluster
    add("one"), add("two")
    agents = [
        "q-learning",
        *(["ppo-lagrangian"] if blow == "kill" and importlib.util.find_spec("stable_baselines3") else []),
    ]
    DEFAULT.replace(gain_map=[[-95, -108], [-109, -98]]).to_toml(tmp_path / "mine.toml")
    study = Study(tmp_path / "mine.toml", agents, seeds=2, steps=8000, references="exact")
    for path in (tmp_path / "mine.toml", *tmp_path.glob("gain_map*")):
        path.unlink()  # no worker can have read it
    with distributed.Client(address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(2, timeout=120)
        running = pool.submit(run_study, study, tmp_path / "remote", scheduler=address)
        wait_until(lambda: all(client.processing().values()) or running.done())
        assert not running.done(), running.result()
        getattr(processes["two"], blow)()
        remote = running.result(timeout=300)
    local = run_study(study, tmp_path / "local")
    assert (tmp_path / "remote" / "results.csv").read_text() == (tmp_path / "local" / "results.csv").read_text()
    assert [run.curve for run in remote.runs] == [run.curve for run in local.runs]
    assert len(list((tmp_path / "remote").rglob("model.*"))) == 2 * len(agents)
    assert not list((tmp_path / "one").iterdir())


def test_a_worker_without_the_package_is_named_as_the_cause(cluster, tmp_path):
    address, _, add = cluster
    add("bare", hidden=OURS)
    with pytest.raises(RunsFailedError, match="massive-mimo-env on every worker"):
        run_study(Study(agents="q-learning", references=[]), tmp_path / "out", scheduler=address)


def test_an_os_error_on_a_worker_fails_only_its_own_run(cluster, tmp_path):
    def fail_seed_zero():
        from solvers.study import cluster

        def run(job, *rest, real=cluster.run_in_process):
            if job.seed == 0:
                raise ConnectionResetError("the worker's disk has gone")
            return real(job, *rest)

        cluster.run_in_process = run

    address, _, add = cluster
    add("one")
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(1, timeout=120)
        client.run(fail_seed_zero)
    with pytest.raises(RunsFailedError, match=r"seed 0, failed on .*disk has gone") as failure:
        run_study(Study(agents="q-learning", seeds=2, steps=2000, references=[]), tmp_path / "out", scheduler=address)
    assert [run.seed for run in failure.value.report.runs] == [1]


def test_a_lost_scheduler_ends_the_command_with_one_message(cluster, tmp_path):
    address, processes, _ = cluster
    command = [*COMMAND, "compare", "--agents=q-learning", "--references=exact", f"--scheduler={address}"]
    process = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    with distributed.Client(address, set_as_default=False) as client:
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    processes["scheduler"].kill()
    errors = process.communicate(timeout=120)[1]
    assert (process.returncode, errors.count("\n")) == (1, 2), errors
    assert errors.startswith("Error: The Dask scheduler was lost")
    assert "exact" in (tmp_path / "results" / "results.csv").read_text()


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setattr("solvers.study.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="No Dask scheduler answers"):
            run_study(Study(), tmp_path / "out", scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert not (tmp_path / "out").exists()


def test_a_users_own_method_needs_none_of_its_files_on_a_worker(cluster, tmp_path):
    address, _, add = cluster
    add("one")
    code = tmp_path / "code"
    code.mkdir()
    (code / "levels.py").write_text("LEVEL = 12\n")
    (code / "agent.py").write_text(
        "def learn(make_env, seed, steps):\n"
        "    from levels import LEVEL\n"
        "    assert not seed, 'only the first seed works'\n"
        "    return lambda seen: 0 * seen[:, :2] + LEVEL\n"
    )
    study = Study(agents=f"{code / 'agent.py'}:learn", seeds=2, references=[])
    shutil.rmtree(code)
    with pytest.raises(RunsFailedError, match="assert not seed") as failure:
        run_study(study, tmp_path / "out", scheduler=address, tensorboard=True)
    (run,) = failure.value.report.runs
    assert run.result.score == pytest.approx(
        solvers.evaluate(DEFAULT, solvers.constant_policy(DEFAULT, [12, 12])).score
    )
    assert list((tmp_path / "out").rglob("events.out.*"))
