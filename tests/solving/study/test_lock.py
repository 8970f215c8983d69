"""A study's folder on file systems that have no locks."""

import errno
import os
import socket

import pytest

from solvers.study import Study, run_study
from solvers.study.lock import FolderLock

STUDY = Study(agents=[], references="full-power")


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], autouse=True)
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("solvers.study.lock._HEARTBEAT_SECONDS", 0.05)


@pytest.mark.slow
def test_a_study_resumes_after_it_was_killed_on_another_node(tmp_path, capfd):
    run_study(STUDY, tmp_path)
    (tmp_path / ".lock").write_text("process 4242 on another-node\n0123456789abcdef\n17\n")
    assert len(run_study(Study(agents=[], references=["full-power", "random"]), tmp_path).runs) == 2
    assert "has no locks" in capfd.readouterr().err


def test_a_living_owner_keeps_the_folder_and_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("solvers.study.lock._MISSED_HEARTBEATS", 1000)
    lock = FolderLock(tmp_path)
    with pytest.raises(ValueError, match=rf"process {os.getpid()} on {socket.gethostname()} holds .*\.lock"):
        run_study(STUDY, tmp_path)
    lock.release()
    assert len(run_study(STUDY, tmp_path).runs) == 1
