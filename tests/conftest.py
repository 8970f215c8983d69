import os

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
    """Takes out any channel that the test registers."""
    from massive_mimo_env.simulation.channels import CHANNELS

    before = dict(CHANNELS)
    yield
    CHANNELS.clear()
    CHANNELS.update(before)


@pytest.fixture
def shared_optima(tmp_path_factory, monkeypatch):
    """One cache of optima for all workers and subprocesses of this run, for tests that only use optima."""
    own_folder = tmp_path_factory.getbasetemp()
    run_folder = own_folder.parent if "PYTEST_XDIST_WORKER" in os.environ else own_folder
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(run_folder / "optima"))
