import os
import threading
from unittest.mock import patch

import pytest
from hypothesis import settings

# Set before anything is imported, and inherited by every process that a test starts.
os.environ.update(MASSIVE_MIMO_NO_CACHE="1", MASSIVE_MIMO_NO_PROGRESS="1", MPLBACKEND="Agg", OMP_NUM_THREADS="1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.register_profile("long", deadline=None, database=None, max_examples=2000)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `massive-mimo` in an empty folder, and returns (exit code, output, errors)."""
    from solvers.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return (ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def restored_channels():
    """Takes out any channel, traffic model or objective that the test registers."""
    from massive_mimo_env.objectives import OBJECTIVES
    from massive_mimo_env.simulation.channels import CHANNELS
    from massive_mimo_env.traffic.models import ARRIVALS

    with patch.dict(CHANNELS), patch.dict(ARRIVALS), patch.dict(OBJECTIVES):
        yield


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    """A folder that all workers of this run share."""
    own_folder = tmp_path_factory.getbasetemp()
    return own_folder.parent if "PYTEST_XDIST_WORKER" in os.environ else own_folder


@pytest.fixture(scope="session", autouse=True)
def compiled_once(run_folder):
    """A worker that needs a kernel which another is compiling waits, and then takes it from the cache."""
    from filelock import FileLock
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    lock, compile_unlocked = FileLock(run_folder / "compiling.lock"), Dispatcher.compile

    def compile_in_turn(dispatcher, signature):
        with global_compiler_lock, lock:
            return compile_unlocked(dispatcher, signature)

    with patch.object(Dispatcher, "compile", compile_in_turn):
        yield


@pytest.fixture(autouse=True)
def studies_in_process(request, monkeypatch):
    """A study trains its built-in agents in this process, one at a time, unless the test is marked `processes`."""
    if request.node.get_closest_marker("processes"):
        return
    from solvers.study import jobs
    from solvers.study.user_errors import RunError

    one_at_a_time = threading.Lock()

    def run(job, on_point, stopped):
        if job.own is not None:
            return jobs.run_in_process(job, on_point, stopped)
        with one_at_a_time:
            try:
                return jobs.run_agent(job, on_point)
            except ValueError as error:
                raise RunError(str(error)) from error

    monkeypatch.setattr("solvers.study.scheduling.run_in_process", run)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name in (
            "baselines",
            "benchmark",
            "cli",
            "gain_maps",
            "scoring",
            "site",
            "study",
            "large_queues",
            "live",
        ):
            item.fixturenames.insert(0, "shared_optima")


@pytest.fixture
def shared_optima(run_folder, monkeypatch):
    """One cache of optima for all workers and subprocesses of this run, for tests that only use optima."""
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(run_folder / "optima"))
