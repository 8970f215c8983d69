"""What works in `python my_script.py` works in a study, and no process of a failed or stopped run lives on."""

import dataclasses
import os
import pickle
import pickletools
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import COMMAND, ID, read_csv, score_of, wait_until

from solvers.optimum import threads
from solvers.study import RunsFailedError, Study, processes, run_study, runner, scheduling
from solvers.study.plan import Key
from solvers.study.user_errors import RunError

pytestmark = pytest.mark.slow
posix = pytest.mark.skipif(sys.platform == "win32", reason="it sends signals to a process group")
POOLS = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

def level(number):
    from helper import LEVEL
    return LEVEL + number

def learn(make_env, seed, steps):
    levels = set()
    for method in multiprocessing.get_all_start_methods():
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
            levels.add(pool.submit(level, 1).result())
    (found,) = levels
    return lambda seen: 0 * seen[:, :2] + found
"""


def scores(report):
    return [run.result.score for run in report.runs]


@pytest.mark.parametrize("name", ["mine.py", "mine.v2.py"])
def test_pools_of_every_start_method_work(name, tmp_path):
    (tmp_path / name).write_text(POOLS)
    (tmp_path / "helper.py").write_text("LEVEL = 12\n")
    report = run_study(Study(ID, f"{tmp_path / name}:learn", references=[]), tmp_path / "out")
    assert scores(report) == pytest.approx([score_of(13)])


def test_a_scripts_own_function_has_pools_and_the_values_that_the_script_set(tmp_path):
    main = """
import functools, helper
@functools.cache
def offset():
    return helper.Settings.offset + helper.OFFSET

def shifted(make_env, seed, steps):
    policy, shift = learn(make_env, seed, steps), offset()
    return lambda seen: policy(seen) + shift

if __name__ == "__main__":
    from solvers.study import Study, run_study
    for helper.OFFSET, helper.Settings.offset in [(1, 0), (1, 1)]:
        (run,) = run_study(Study(agents=[shifted], references=[]), "out").runs
        print(run.result.score)
"""
    (tmp_path / "script.py").write_text(POOLS + main)
    (tmp_path / "helper.py").write_text("LEVEL = 10\nOFFSET = 0\nclass Settings:\n    offset = 0\n")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert list(map(float, done.stdout.split())) == pytest.approx([score_of(12), score_of(13)])


def test_exit_handlers_run_and_unseeded_envs_repeat(tmp_path):
    (tmp_path / "mine.py").write_text("""
import atexit, multiprocessing, pathlib, sys, time
import gymnasium as gym

def first_states(env):
    return [env.reset()[0].tolist() for _ in range(9)]

def learn(make_env, seed, steps):
    drawn = [__name__, sys.argv[1:], first_states(make_env()), first_states(make_env(2))]
    drawn.append(make_env().action_space.sample())
    for method in {"fork", "spawn"} & set(multiprocessing.get_all_start_methods()):
        envs = gym.vector.AsyncVectorEnv([make_env, make_env], context=method)
        drawn.append(first_states(envs))
        assert any(one != other for one, other in drawn[-1])
        envs.close()
    if "torch" not in sys.modules and __import__("importlib.util").util.find_spec("torch"):
        import torch
        drawn.append(torch.rand(1).item())

    def finish():
        time.sleep(0.3)
        with pathlib.Path(__file__).with_name(f"seed{seed}.txt").open("a") as file:
            print(drawn, file=file)

    atexit.register(finish)
    return lambda seen: 0 * seen[:, :2]
""")
    for folder, seeds in (("a", 2), ("b", 1)):
        run_study(Study(ID, f"{tmp_path / 'mine.py'}:learn", seeds, references=[]), tmp_path / folder)
    first, again = (tmp_path / "seed0.txt").read_text().splitlines()
    assert first == again != (tmp_path / "seed1.txt").read_text().strip() and first.startswith("['mine', [], ")


def test_a_process_that_does_not_exit_is_ended_with_a_notice_and_its_run_is_kept(tmp_path, monkeypatch, capsys):
    def learn(make_env, seed, steps):
        import threading

        threading.Thread(target=threading.Event().wait).start()
        return lambda seen: 0 * seen[:, :2] + 13

    monkeypatch.setattr(processes, "EXIT_SECONDS", 0.5)
    assert scores(run_study(Study(ID, [learn], references=[]), tmp_path)) == pytest.approx([score_of(13)])
    assert "had not exited 0.5 s after its work" in capsys.readouterr().err


@posix
@pytest.mark.parametrize("blow", ["Ctrl-C", "kill the run", "kill the command"])
def test_a_stopped_run_takes_its_whole_process_tree_with_it(blow, tmp_path):
    (tmp_path / "mine.py").write_text("""
import multiprocessing, os, pathlib, subprocess, sys, time

def learn(make_env, seed, steps):
    pools = [multiprocessing.get_context(method).Pool(1) for method in ("fork", "spawn")]
    pids = [pool.apply(os.getpid) for pool in pools]
    detached = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"], start_new_session=True)
    pathlib.Path("draft").write_text(" ".join(map(str, [os.getpid(), detached.pid, *pids])))
    os.rename("draft", "pids")
    pools[0].apply(time.sleep, [300])
""")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    command = subprocess.Popen(
        [*COMMAND, "compare", "--agents=mine.py:learn", "--references=none"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    signal.signal(signal.SIGINT, handler)
    wait_until((tmp_path / "pids").exists)
    tree = [psutil.Process(int(pid)) for pid in (tmp_path / "pids").read_text().split()]
    if blow == "Ctrl-C":
        os.killpg(command.pid, signal.SIGINT)
    else:
        (tree[0] if blow == "kill the run" else command).kill()
    command.communicate(timeout=60)
    assert command.returncode == {"Ctrl-C": 130, "kill the run": 1, "kill the command": -9}[blow]

    def has_ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_until(lambda: all(map(has_ended, tree)), 30)


def test_hydra_works_from_a_target_folder(tmp_path, monkeypatch):
    from importlib.metadata import distribution

    pytest.importorskip("hydra")
    for name, package in (("hydra-core", "hydra"), ("omegaconf", "omegaconf")):  # as `pip install --target` lays it out
        for file in distribution(name).files:
            if file.parts[0].startswith(package) and file.suffix != ".pyc":
                (tmp_path / "libs" / file).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / "libs" / file).write_bytes(file.read_binary())
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "libs"), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path / "libs")
    (tmp_path / "conf").mkdir()
    (tmp_path / "mine.py").write_text("""
import hydra
with hydra.initialize(config_path="conf", version_base=None):
    CONFIG = hydra.compose("config")

def learn(make_env, seed, steps):
    assert "libs" in hydra.__file__
    return lambda seen: 0 * seen[:, :2] + CONFIG.level
""")
    for level in (12, 13):
        (tmp_path / "conf" / "config.yaml").write_text(f"level: {level}\nunused: ???\n")
        study = Study(ID, f"{tmp_path / 'mine.py'}:learn", references=[])
        assert scores(run_study(study, tmp_path / "out")) == pytest.approx([score_of(level)])


def test_a_sent_objects_copy_deletes_nothing_that_the_original_owns(tmp_path):
    class Owner:
        path = str(tmp_path / "weights")

        def __del__(self):
            Path(self.path).unlink(missing_ok=True)

    owner = Owner()
    Path(owner.path).touch()
    run_study(
        Study(ID, {"mine": lambda make_env, seed, steps: owner and (lambda seen: 0 * seen[:, :2])}, references=[]),
        tmp_path / "out",
    )
    assert Path(owner.path).exists()


def test_a_containers_quota_limits_workers_and_threads(monkeypatch):
    context = pytest.importorskip("joblib.externals.loky.backend.context")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(context, "_cpu_count_cgroup", lambda *_: 2)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert threads.local_cores() == threads.kernel_threads.__wrapped__() == 2
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    assert threads.kernel_threads.__wrapped__() == 64


def test_a_job_from_windows_runs_on_another_system(tmp_path):
    (tmp_path / "mine.py").write_bytes(
        b"def learn(make_env, seed, steps):\r\n    from lab.levels import policy\r\n    return policy\r\n"
    )
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "levels.py").write_bytes(
        b"# coding: cp1252\n# \xe9\npolicy = lambda seen: 0 * seen[:, :2] + 13\n"
    )
    job = runner._job(Study(ID, f"{tmp_path / 'mine.py'}:learn"), Key(ID, "learn", 0), 0, tmp_path / "events")
    assert not any("pathlib" in str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(job)))
    modules = job.own.modules
    sources = {name: each._replace(path=f"C:\\Users\\me\\{name}.py") for name, each in modules.sources.items()}
    modules = modules._replace(folder="C:\\Users\\me", other_folders=("C:\\libs",), sources=sources)
    job = dataclasses.replace(job, own=job.own._replace(modules=modules), events=None)
    assert scheduling.run_in_process(job, print, lambda: False).run.result.score == pytest.approx(score_of(13))


def test_a_traceback_survives_windows_line_ends_and_code_page(tmp_path, monkeypatch):
    def learn(make_env, seed, steps):
        import sys

        sys.stderr.reconfigure(encoding="cp1252", newline="\r\n")
        print("größer", file=sys.stderr)
        raise KeyError("ρ ist größer")

    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    with pytest.raises(RunsFailedError, match=r"(?s)Traceback.*raise KeyError.*ρ ist größer"):
        run_study(Study(ID, [learn], references=[]), tmp_path)
    assert b"\r" not in next(tmp_path.rglob("error.log")).read_bytes()


def test_a_file_that_kills_its_process_harms_no_other(cli):
    Path("dies.py").write_text("import os\nos._exit(7)\n")
    with pytest.raises(RunError, match="ended with code 7"):
        Study(ID, "dies.py:learn")
    Path("mine.py").write_text("import os\nrule = lambda seen: os._exit(7)\n")
    code, _, errors = cli("compare", "--agents=none", "--references=mine.py:rule,exact")
    assert code == 1 and "ended with code 7" in errors
    assert [row["policy"] for row in read_csv(Path("results/results.csv"))] == ["exact"]
