"""The parts of the speed benchmark for recorded channels and max-min fairness."""

import runpy
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import peers
from comparing import Row, agree, versus
from measuring import alone, duration, race, timed
from scipy.io import savemat

from massive_mimo_env import RecordedGains, Scenario, Task, link_gains, read_recorded_gains
from massive_mimo_env.inputs.arrays import Floats
from solvers.optimum.per_slot import max_min

_USERS = 40
_SLOTS = 100
_LARGE_SAMPLES = 100_000
_MATLAB_AXES = ("signal[user, sample]", "interference[transmitter, receiver, sample]", "noise[user, sample]")


def _cell_free(samples: int) -> dict[str, Floats]:
    simulate = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "cell_free.py"))["simulate"]
    return dict(simulate(samples, users=_USERS, access_points=100, pilots=10))


def beside_peers() -> Iterator[Row]:
    recording = RecordedGains(**_cell_free(_SLOTS))
    task = Task(Scenario(recorded_gains=recording, objective="max-min", power_levels=64))
    model = task.model
    powers_mw = task.scenario.powers_mw
    slots = list(zip(*link_gains(task, recording.array), strict=True))
    levels = np.empty((_SLOTS, _USERS), np.int64)

    def ours() -> None:  # on one core, as the peer is
        max_min.solve_slots(model.mean_gains(recording.array), model.transmitters, powers_mw, levels)

    def theirs() -> Floats:
        return np.array([peers.max_min_by_bisection(*slot, powers_mw) for slot in slots])

    our_seconds, their_seconds = race(9, ours, theirs)
    level_step = np.log2(powers_mw[1] / powers_mw[0])  # the most that rounding the powers can take from a rate
    lead = theirs() - model.outcomes(recording.array, levels)[:, 0]
    agree("The lowest rates", lead, (level_step - 0.01) / 2, (level_step + 0.01) / 2)
    work = f"one slot of max-min, {_USERS} users, 64 levels"
    yield versus(work, our_seconds / _SLOTS, "bisection with HiGHS", their_seconds / _SLOTS)


def _write_large(path: Path) -> None:
    arrays = {name: np.repeat(values, _LARGE_SAMPLES // _SLOTS, axis=0) for name, values in _cell_free(_SLOTS).items()}
    if path.name == "v7.3.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in arrays.items():
                file[name] = values
        with path.open("r+b") as header:
            header.write(b"MATLAB 7.3 MAT-file")
    elif path.name == "v7.mat":
        savemat(path, {name: values.T for name, values in arrays.items()}, do_compression=True)
    else:
        np.savez(path, **{name: values.T for name, values in arrays.items()})  # type: ignore[arg-type]


def _load_and_step(path: Path) -> float:
    seconds, recording = timed(partial(read_recorded_gains, path, *_MATLAB_AXES))
    envs = gym.make_vec("MassiveMIMO-v0", 256, recorded_gains=recording, min_rate=0)
    envs.reset(seed=0)
    for _ in range(100):
        envs.step(envs.action_space.sample())
    return seconds


def large_files() -> Iterator[Row]:
    for name in ("arrays.npz", "v7.mat", "v7.3.mat"):
        with tempfile.TemporaryDirectory() as folder:
            alone(_write_large, Path(folder) / name)
            seconds, peak = alone(_load_and_step, Path(folder) / name)
        yield f"`{name}`", duration(seconds), f"{peak:,.0f}"
