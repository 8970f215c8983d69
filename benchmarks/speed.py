"""Speed and memory, beside a peer that does the same work in the same run. Prints Markdown.

    python benchmarks/speed.py [PART ...]

Run it on an otherwise idle machine. It stops if a peer's answer differs from ours.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import live_speed
import network_speed
import numpy as np
import peers
import queue_speed
import recorded_speed
import traffic_speed
from comparing import Row, agree, certified, command_seconds, step_seconds, stepper, versus
from measuring import alone, duration, race

import solvers
from massive_mimo_env import TASKS, Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.tasks import DEFAULT_ID, scoring_multipliers
from solvers.optimum.tabular.factored import factored_model
from solvers.optimum.threads import local_cores

DEFAULT = TASKS[DEFAULT_ID].scenario
TWO_USER = TASKS["MassiveMIMO-TwoUser-v0"].scenario
EPSILON = 1e-4


def envs() -> Iterator[Row]:
    for count, steps, work in ((None, 5000, "one step through `gym.make`"), (1024, 505, "one step of 1,024 envs")):
        names = (DEFAULT_ID, "CartPole-v1")
        ours, theirs = race(31, *(stepper(name, count, steps, {}) for name in names))
        peaks = [alone(step_seconds, name, count, steps, {})[1] for name in names]
        yield versus(work, ours / steps, "`CartPole-v1`", theirs / steps, *peaks)


def imports() -> Iterator[Row]:
    """Each import is timed inside a new process, so that Python's own start does not count."""
    code = "import time; began = time.perf_counter(); import {}; print(time.perf_counter() - began)"
    names = ("massive_mimo_env", "gymnasium")
    rounds = [
        [float(subprocess.check_output([sys.executable, "-c", code.format(name)])) for name in names] for _ in range(15)
    ]
    ours, theirs = np.median(rounds, axis=0)
    yield versus("`import massive_mimo_env`", ours, "`import gymnasium`", theirs)


def _from_scratch(method: Callable[..., Any], *arguments: object) -> Any:
    """Call a solver on a new `Scenario`, with no table left from an earlier call."""
    link_model.cache_clear()
    factored_model.cache_clear()
    return method(DEFAULT.replace(), *arguments)


def _our_optimum() -> float:
    return _from_scratch(solvers.solve).energy_efficiency


def _their_optimum(method: str) -> float:
    return peers.linear_program(DEFAULT)(method)


def solve() -> Iterator[Row]:
    program = peers.linear_program(DEFAULT)
    optimum, our_peak = alone(_our_optimum)
    methods = {"highs": "HiGHS on the dense LP, default", "highs-ipm": "HiGHS, interior point"}
    ours, *theirs = race(3, _our_optimum, *(partial(program, method) for method in methods))
    for (method, name), seconds in zip(methods.items(), theirs, strict=True):
        answer, their_peak = alone(_their_optimum, method)
        agree("The optima", optimum, answer, 1e-6 * optimum)
        yield versus("`solve`, default task", ours, name, seconds, our_peak, their_peak)


def _our_values() -> Any:
    # QuantEcon stops at ε·(1−λ)/(2λ), and we at ε·(1−λ)/λ.
    return _from_scratch(solvers.lagrangian_values, scoring_multipliers(DEFAULT), EPSILON / 2)[1]


def _their_solver(form: str, method: str) -> Callable[[], Any]:
    program = peers.dynamic_programs(DEFAULT, np.array(scoring_multipliers(DEFAULT)))[form]()
    return lambda: program.solve(method, np.zeros(DEFAULT.state_count), EPSILON, max_iter=10_000).v


def _their_values(form: str, method: str) -> Any:
    return _their_solver(form, method)()


def values() -> Iterator[Row]:
    answer, our_peak = alone(_our_values)
    methods = ("value_iteration", "policy_iteration")
    forms = ("dense", "sparse")
    ours, *all_theirs = race(5, _our_values, *(_their_solver(form, method) for method in methods for form in forms))
    for method, theirs in zip(methods, np.reshape(all_theirs, (2, 2)), strict=True):
        form = forms[int(np.argmin(theirs))]  # the peer at its best
        their_answer, their_peak = alone(_their_values, form, method)
        agree("The values", answer, their_answer, EPSILON)
        name = f"QuantEcon {method.replace('_', ' ')}, {form}"
        yield versus("value iteration, fixed multipliers", ours, name, min(theirs), our_peak, their_peak)


def _brute_force(multipliers: Floats, states: Ints) -> tuple[float, Floats]:
    best = peers.brute_force(TWO_USER, multipliers)
    return race(5, lambda: best(states))[0] / len(states), best(states)


def largest() -> Iterator[Row]:
    (ours, solution), our_peak = alone(certified, TWO_USER)
    states = np.random.default_rng(0).integers(TWO_USER.state_count, size=3000)
    (per_state, best), their_peak = alone(_brute_force, solution.multipliers, states)
    metrics = factored_model(TWO_USER).metrics_at(states, solution.policy.actions[states])
    # The policy mixes the best actions of multipliers that differ in their fifth digit.
    agree("The best Lagrangians", metrics.reward(solution.multipliers), best, 1e-4)
    theirs = per_state * TWO_USER.state_count
    yield versus("`solve`, TwoUser", ours, "one NumPy sweep, extrapolated", theirs, our_peak, their_peak)


def commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield (
            "`massive-mimo solve`, first run, compiling",
            duration(command_seconds("solve", NUMBA_CACHE_DIR=folder)),
            "",
        )
        yield "`massive-mimo solve`, later runs", duration(command_seconds("solve", NUMBA_CACHE_DIR=folder)), ""
        seconds = command_seconds("compare", "--out", f"{folder}/study")
        (run,) = Path(folder).glob("study/runs/*/ppo-seed0/run.json")
        share = json.loads(run.read_text())["env_seconds"] / seconds
    yield "`massive-mimo compare`", duration(seconds), f"{share:.1%}"


def env_growth() -> Iterator[Row]:
    cases: list[tuple[str, int, int, dict[str, Any]]] = [
        *((DEFAULT_ID, count, 202, {}) for count in (1, 128, 10_240)),
        *((DEFAULT_ID, 64, 20, {"cells": cells}) for cells in (3, 7)),
        *(("MassiveMIMO-Rayleigh-v0", 64, 20, {"antennas": antennas}) for antennas in (128, 1280)),
    ]
    for env_id, count, steps, overrides in cases:
        task = TASKS[env_id].replace(**overrides)
        seconds, peak = alone(step_seconds, env_id, count, steps, {**overrides, "multipliers": 0})
        sizes = (f"{size:,}" for size in (task.scenario.antennas, task.scenario.links, count))
        yield task.channel, *sizes, duration(seconds), duration(seconds / count), f"{peak:,.0f}"


def _solve_cost(scenario: Scenario) -> tuple[float, int]:
    solvers.solve(DEFAULT.replace(antennas=200))  # loads the compiled kernels
    seconds, solution = certified(scenario)
    return seconds, solution.iterations


def solver_growth() -> Iterator[Row]:
    three = TASKS["MassiveMIMO-ThreeCell-v0"].scenario
    for base, bins in ((DEFAULT, 8), (three, 4), (three, 5), (three, 6), (TWO_USER, 5)):
        scenario = base.replace(link_states=bins)
        (seconds, sweeps), peak = alone(_solve_cost, scenario)
        sizes = (f"{size:,}" for size in (scenario.state_count, scenario.action_count, sweeps))
        yield f"{base.cells} × {base.users_per_cell}", str(bins), *sizes, duration(seconds), f"{peak:,.0f}"


_RATIOS = ("Work", "Ours", "Peer", "Peer's time", "Ratio", "Peak MB, ours / peer")
_SCORES = ("Task", "First score, compiling", "Later scores")
PARTS: dict[str, tuple[Callable[[], Iterator[Row]], Row]] = {
    "envs": (envs, _RATIOS),
    "solve": (solve, _RATIOS),
    "values": (values, _RATIOS),
    "largest": (largest, _RATIOS),
    "queues": (queue_speed.beside_peers, _RATIOS),
    "networks": (network_speed.beside_peers, _RATIOS),
    "traffic": (traffic_speed.beside_peers, _RATIOS),
    "max-min": (recorded_speed.beside_peers, _RATIOS),
    "import": (imports, _RATIOS),
    "live": (live_speed.beside_bare_loops, _RATIOS),
    "recordings": (recorded_speed.large_files, ("100,000 samples of 40 users", "Reading", "Peak MB, with 256 envs")),
    "scores": (network_speed.scores, _SCORES),
    "traffic-score": (traffic_speed.scores, _SCORES),
    "slot-growth": (network_speed.growth, ("Network", "Users", "Median slot", "Mean", "Slowest", "Proved", "Peak MB")),
    "strong": (
        network_speed.strong_interference,
        ("Radio", "Multipliers", "Slots", "Proved in 0.1 s", "In 400 boxes", "Score ceiling"),
    ),
    "gaussian": (network_speed.gaussian, ("Links", "SNR (dB)", "Levels", "Median slot", "Mean", "Slowest", "Proved")),
    "commands": (commands, ("Command", "Wall time", "Share spent in the env")),
    "env-growth": (env_growth, ("Channel", "Antennas", "Links", "Envs", "One step", "Per env", "Peak MB")),
    "solver-growth": (solver_growth, ("Cells × users", "Bins", "States", "Actions", "Sweeps", "`solve`", "Peak MB")),
    "traffic-growth": (
        traffic_speed.growth,
        (
            "Users",
            "Reference and bound",
            "Ceiling",
            "Longest delay, plain / by chains",
            "A decision",
            "Peak MB",
        ),
    ),
    "queue-growth": (queue_speed.growth, ("Bins", "Buffer", "States", "Policies", "`solve`", "Peak MB")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if not set(parts) <= set(PARTS):
        parser.error(f"{' '.join(parts)}: choose from {', '.join(PARTS)}")
    os.environ.update(MASSIVE_MIMO_NO_CACHE="1", MASSIVE_MIMO_NO_PROGRESS="1")
    print(f"{platform.machine()}, {local_cores()} cores, Python {platform.python_version()}, NumPy {np.__version__}")
    shown = None
    for rows, columns in (PARTS[part] for part in parts):
        if columns != shown:
            print(f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
            shown = columns
        for row in rows():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
