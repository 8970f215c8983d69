"""A study never hangs, mixes with another or loses a run, whatever happens to its streams and its disk."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, ID, python, read_csv, wait_until

from massive_mimo_env.inputs import files
from solvers import streams
from solvers.agents import RECIPES, Recipe
from solvers.study import RunsFailedError, Study, read_runs, run_study
from solvers.study.folder import Folder

STUDY = Study(agents="q-learning", seeds=2, steps=2000, references="exact")
COMPARE = ["compare", "--agents=q-learning", "--references=none"]
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's pipes, devices and /proc")


@pytest.mark.slow
@linux
@pytest.mark.parametrize("state", ["closed", "full"])
def test_a_pipe_that_no_one_reads_stops_nothing(state, tmp_path):
    chatty = "import solvers.progress as p; p._LINE_SECONDS = p._FIRST_BAR_SECONDS = 0; " + COMMAND[-1]
    reading, writing = os.pipe()
    if state == "closed":
        os.close(reading)
    else:
        os.write(writing, bytes(2**16))
    done = subprocess.run(
        [*COMMAND[:-1], chatty, *COMPARE, "--steps=20000"],
        cwd=tmp_path,
        env=os.environ | {"MASSIVE_MIMO_NO_PROGRESS": "0"},
        stdout=writing if state == "closed" else subprocess.DEVNULL,
        stderr=writing,
        timeout=120,
    )
    assert (done.returncode, len(read_csv(tmp_path / "results" / "results.csv"))) == (0, 1)


def test_a_reader_that_left_is_no_error_but_a_lost_result_is(monkeypatch):
    class Broken:
        closed, code = False, errno.EINVAL  # as on Windows

        def write(self, text):
            raise OSError(self.code, os.strerror(self.code))

        def fileno(self):
            raise ValueError

    monkeypatch.setattr(sys, "stdout", Broken())
    streams.say("unread")
    Broken.code = errno.ENOSPC
    with pytest.raises(OSError, match="standard output"):
        streams.say("lost")


@pytest.mark.slow
def test_a_folder_takes_one_command_at_a_time(tmp_path):
    first = Folder(tmp_path / "results")
    first.start(STUDY, resume=False)
    done = subprocess.run([*COMMAND, *COMPARE, "--steps=2000"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Another study is running" in done.stderr, read_runs(first.path)) == (1, True, [])
    first.unlock()
    assert len(run_study(STUDY, first.path).runs) == 3


def test_a_study_that_starts_second_cannot_mix_with_the_first(tmp_path, monkeypatch):
    def overtaken(task):
        other = Folder(tmp_path)
        other.start(Study(agents="q-learning", steps=7), resume=False)
        other.unlock()

    monkeypatch.setattr("solvers.study.runner.model_score_reference", overtaken)
    with pytest.raises(ValueError, match="other settings"):
        run_study(STUDY, tmp_path)


def test_an_out_that_cannot_be_written_is_refused_before_training(tmp_path, monkeypatch):
    monkeypatch.setattr("solvers.study.runner._run", None)
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        run_study(STUDY, tmp_path / "file" / "out")


def test_a_run_folder_that_cannot_be_written_hides_no_other_run_or_failure(tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES, "broken", Recipe("Q-learning", 1, 8, {"gamma": 7}, dual={}))
    study, folder = Study(agents=["q-learning", "broken"], seeds=2, steps=2000, references=[]), Folder(tmp_path)
    folder.start(study, resume=False)
    folder.unlock()
    files.write_text(folder.place((ID, "q-learning", 0)), "in the way")
    with pytest.raises(RunsFailedError, match=r"(?s)not started.*q-learning-seed0.*broken, seed"):
        run_study(study, tmp_path)
    assert [(row["policy"], row["seed"]) for row in read_csv(tmp_path / "results.csv")] == [("q-learning", "1")]


def test_runs_that_end_on_a_full_disk_are_kept_and_taken_up_later(tmp_path, monkeypatch):
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path / "cache"))
    out, replace = tmp_path / "out", Path.replace

    def full(draft, target):
        if out in target.parents and target.name not in ("study.json", ".probe"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.raises(RunsFailedError, match=r"model.npz: No space.*kept in"):
        patch.setattr(Path, "replace", full)
        run_study(STUDY, out)
    monkeypatch.setattr("solvers.study.scheduling.run_in_process", None)
    assert len(run_study(STUDY, out).runs) == 3
    assert len(list(out.rglob("model.npz"))) == 2
    assert not list((tmp_path / "cache" / "rescued").iterdir())


def test_a_resume_mends_a_truncated_model_and_reports_other_versions(tmp_path, capsys):
    run_study(STUDY, tmp_path)
    model, row = (tmp_path / "runs" / ID / name for name in ("q-learning-seed0/model.npz", "q-learning-seed1/run.json"))
    size, fields = model.stat().st_size, json.loads(row.read_text())
    model.write_bytes(model.read_bytes()[:-50])
    fields["versions"]["numpy"] = "0.1"
    row.write_text(json.dumps(fields))
    report = run_study(STUDY, tmp_path)
    errors = capsys.readouterr().err
    assert model.stat().st_size == size
    assert "model.npz is truncated" in errors and "numpy was 0.1" in errors
    assert "different versions of numpy: 0.1" in report.markdown()


@pytest.mark.slow
@linux
def test_a_run_ends_with_its_command(tmp_path):
    process = subprocess.Popen([*COMMAND, *COMPARE, "--steps=1000000000000"], cwd=tmp_path)
    tasks = Path(f"/proc/{process.pid}/task")
    (child,) = wait_until(lambda: [pid for path in tasks.glob("*/children") for pid in path.read_text().split()])
    wait_until(lambda: len(list(Path(f"/proc/{child}/task").iterdir())) > 1)
    process.send_signal(signal.SIGKILL)
    process.wait()
    state = Path(f"/proc/{child}/stat")
    assert wait_until(lambda: not state.exists() or state.read_text().split()[2] == "Z", 60)


@pytest.mark.slow
def test_a_damaged_or_full_cache_of_machine_code_is_no_error(tmp_path):
    (tmp_path / "loop.py").write_text(
        "from massive_mimo_env.compiling import compiled\n@compiled\ndef f(x): return 2*x"
    )
    code, cache = "import loop; print(loop.f(2), len(loop.f.stats.cache_hits))", str(tmp_path / "cache")

    def run(before=""):
        return python(before + code, cwd=tmp_path, NUMBA_CACHE_DIR=cache)

    if sys.platform == "linux":
        assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9)); ") == "4 0"
    run()
    for size in (0, 99):
        (path,) = Path(cache).rglob("*.nbc")
        path.write_bytes(path.read_bytes()[:size])
        assert run() == "4 0"
    assert run() == "4 1"


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_second_study_is_kept_out_on_a_file_system_without_locks(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "no locks here")

    study, first = Study(agents=[], references="full-power"), Folder(tmp_path / "out")
    run_study(study, tmp_path / "warm")  # the suite's own lock around compiling needs flock
    monkeypatch.setattr("fcntl.flock", flock)
    first.lock()
    with pytest.raises(ValueError, match="Another study is running"):
        run_study(study, first.path)
    first.unlock()
    assert len(run_study(study, first.path).runs) == 1
