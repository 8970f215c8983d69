"""Cases and helpers that several test files share."""

import csv
import hashlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from massive_mimo_env import TASKS, Scenario, Task

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "reference_values.json").read_text())
QUEUE_CASES = json.loads((DATA / "reference_queues.json").read_text())["cases"]
NETWORKS = json.loads((DATA / "reference_networks.json").read_text())
OBJECTIVE_CASES = json.loads((DATA / "reference_objectives.json").read_text())
INTERFERENCE_ID = "MassiveMIMO-Interference-v0"
ROAMING_ID, URBAN_ID = "MassiveMIMO-Roaming-v0", "MassiveMIMO-Urban-v0"
ID, QUEUE_ID = "MassiveMIMO-v0", "MassiveMIMO-Queue-v0"
DEFAULT = TASKS[ID].scenario
ONE_USER = Scenario(cells=1, drop_seed=19, power_levels=6)
TRAFFIC_ID = "MassiveMIMO-Traffic-v0"
SMALL_LOADS = (4.6, 4.1, 6.5, 8.3)  # 88% of the mean rates at 5 mW
SMALL_TRAFFIC = Task(
    Scenario(
        users_per_cell=2,
        antennas=32,
        pilot_power_mw=100,
        drop_seed=19,
        power_levels=12,
        load=SMALL_LOADS,
        packet_size=SMALL_LOADS,
        buffer_packets=9,
        max_delay_slots=3,
    )
)
COMMAND = [sys.executable, "-P", "-c", "from solvers.cli import main; main()"]


def reference(name):
    return Scenario(**REFERENCE["optima"][name]["scenario"])


def queued(name="two-users"):
    return Scenario(**QUEUE_CASES[name]["scenario"])


def random_scenario(seed):
    """Small enough for a dense solution. One in three is symmetric, which makes ties."""
    rng = np.random.default_rng(seed)
    shapes = [
        (1, 1, 5, 6),
        (1, 3, 2, 3),
        (2, 1, 3, 5),
        (2, 1, 2, 8),
        (2, 1, 1, 6),
        (3, 1, 1, 4),
        (3, 1, 2, 2),
        (2, 2, 1, 3),
    ]
    cells, users, bins, levels = shapes[seed % len(shapes)]
    spread = 0 if seed % 3 == 0 else 4
    gains = -104 + 8 * np.eye(cells)[..., None] + spread * rng.normal(size=(cells, cells, users))
    scenario = Scenario(
        cells=cells,
        users_per_cell=users,
        link_states=bins,
        power_levels=levels,
        gains_db=gains,
        antennas=rng.choice([4, 32, 128]),
        min_power_mw=0.2,
        max_power_mw=40,
        direct_law=str(rng.choice(["exponential", "gamma"])),
        discount=rng.choice([0, 0.5, 0.9, 0.99]),
    )
    return scenario.replace(initial_state=rng.integers(bins, size=scenario.links)) if rng.random() < 0.4 else scenario


def python(code, cwd=None, **variables):
    """The output of `code` in a new interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def rollout_means(env, act, steps, seed=0):
    """The mean of (EE, rates) over a vector env's first steps, and its standard error across the envs."""
    observations, _ = env.reset(seed=seed)
    total = 0
    for _ in range(steps):
        observations, _, _, _, info = env.step(act(observations))
        total = total + np.column_stack([info["energy_efficiency"], info["rates"]]) / steps
    return total.mean(axis=0), total.std(axis=0, ddof=1) / np.sqrt(len(total))


def score_of(level):
    """That of one constant level for both users of the default task."""
    import solvers

    return solvers.evaluate(ID, solvers.constant_policy(ID, [level, level])).score


def figures(result):
    return np.append(result.energy_efficiency, result.rates)


def holds(result, score):
    """Whether a sampled result is within twice its interval of the true score."""
    low, high = result.score_interval
    return not result.exact and abs(result.score - score) <= high - low < 0.25 * max(1, abs(score))


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found


def seeded_rollouts(env_id, **keywords):
    """Per face, a checksum of 210 steps' observations, and every tenth step's summed reward."""
    import gymnasium as gym

    from massive_mimo_env.multiagent import parallel_env

    single, vector = gym.make(env_id, **keywords), gym.make_vec(env_id, 3, **keywords)
    team = parallel_env(env_id, **keywords)
    scenario, rng = single.unwrapped.scenario, np.random.default_rng(0)
    users, top = scenario.users, scenario.power_levels

    def step_team():
        levels = np.split(rng.integers(top, size=users), len(team.agents))
        seen, rewards, _, truncated, _ = team.step(dict(zip(team.agents, levels, strict=True)))
        return np.concatenate(list(seen.values())), rewards["cell_0"], False, truncated["cell_0"]

    def step_vector():
        return *vector.step(rng.integers(top, size=(3, users)))[:2], False, False

    kinds = {
        "single": (single, 1, lambda: single.step(rng.integers(top, size=users))),
        "vector": (vector, 2, step_vector),
        "vector, a seed each": (vector, [3, 4, 5], step_vector),
        "per-cell": (team, 6, step_team),
    }
    found = {}
    for name, (env, seed, step) in kinds.items():
        env.reset(seed=seed)
        digest, rewards = hashlib.sha256(), []
        for _ in range(210):
            observation, reward, _, truncated, *_ = step()
            whole = observation if observation.dtype.kind in "iu" else np.rint(10 * observation)  # gains, to 0.1 dB
            digest.update(whole.astype("<i8").tobytes())
            rewards.append(float(np.sum(reward)))
            if truncated:
                env.reset()
        found[name] = {"observations": digest.hexdigest()[:16], "rewards": rewards[::10]}
    return found
