"""Writes the page of each registered task into docs/tasks.

    python benchmarks/task_pages.py [--measure]

A page comes from the registry and from reference_values.json there. --measure first renews that file and the pictures.
"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import image

from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from massive_mimo_env.inputs.files import write_text
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.spaces import action_space
from massive_mimo_env.tasks import DEFAULT_ID, REGISTERED
from solvers import estimate_optimum
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.large_queues.method import stored_bracket

DOCS = Path(__file__).parent.parent / "docs"
FOLDER = DOCS / "tasks"
VALUES = FOLDER / "reference_values.json"
_CHANNELS = {
    "fsmc": "The paper's [finite-state model](../model.md#links)",
    "rayleigh": "[Simulated antennas](../model.md#the-antenna-level-channel), observed in bins",
    "block": "[The block channel](../model.md#the-block-channel)",
}
_SHOWN_ELSEWHERE = ("cells", "users_per_cell", "min_rate", "max_delay_slots", "objective")


def page_name(env_id: str) -> str:
    return "default" if env_id == DEFAULT_ID else env_id.split("-")[1].lower()


def measure(env_id: str) -> dict[str, Any]:
    """Draw a slot of the policy that scores 1, and return the two ends of the task's scale."""
    reference = required_score_reference(env_id)
    env = gym.make(env_id, multipliers=reference.multipliers, render_mode="rgb_array")
    observation, _ = env.reset(seed=0)
    for _ in range(30):
        observation, *_ = env.step(reference.policy().predict(observation, deterministic=True)[0])
    image.imsave(FOLDER / f"{page_name(env_id)}.png", np.asarray(env.render()))
    values = {"value": reference.value, "constant_value": reference.constant_value}
    if reference.is_optimum and reference.slots:
        found = estimate_optimum(env_id, multipliers=reference.multipliers)
        values |= {"error": np.ptp(found.objective_interval) / 2, "slots": found.samples}
    return values


def _per_user(values: Any) -> str:
    """One number, a few, or the range of many."""
    values = np.atleast_1d(values)
    if len(set(values)) == 1:
        return f"{values[0]:.4g}"
    if len(values) <= 4:
        return ", ".join(f"{value:.4g}" for value in values)
    return f"{values.min():.4g} to {values.max():.4g}, by user"


def _table(heading: tuple[str, str], rows: dict[str, str]) -> str:
    return "\n".join(f"| {name} | {text} |" for name, text in [heading, ("---", "---"), *rows.items()])


def _network(task: Task) -> dict[str, str]:
    scenario = task.scenario
    changed = []
    for field in dataclasses.fields(Scenario):
        value = getattr(scenario, field.name)
        if field.name not in _SHOWN_ELSEWHERE and value != field.default:
            changed.append(
                f"`{field.name}` {_per_user(value)}" if isinstance(value, tuple) else f"`{field.name}={value!r}`"
            )
    users = f"{scenario.users_per_cell} user{'s' * (scenario.users_per_cell > 1)}"
    antennas = f"{scenario.antennas} antenna{'s' * (scenario.antennas > 1)}"
    return {
        "Size": f"{scenario.cells} cells with {users} and {antennas} each",
        "Channel": _CHANNELS[task.channel],
        "Mean gains": "From a new random drop of the users in every episode" if scenario.roaming else "Fixed",
        "Other [parameters](../model.md#parameters)": ", ".join(changed) or "The defaults",
    }


def _spaces(task: Task) -> dict[str, str]:
    scenario = task.scenario
    entries = scenario.links + scenario.queues
    observation = f"`Box` of {entries:,} floats: log₁₀ of each link's gain over the noise, at 1 mW"
    if task.binned:
        observation = f"`MultiDiscrete` of {entries:,} entries: each link's bin, from 0 to {scenario.link_states - 1}"
    if scenario.queues:
        observation += f". The last {scenario.queues} are the queue lengths, up to {scenario.buffer_packets} packets"
    powers = network_of(scenario).powers_mw
    return {
        "Observation": observation,
        "Action": f"`MultiDiscrete` of {len(action_space(scenario))} entries: each user's level, out of {len(powers)} "
        f"from {powers[0]:g} to {powers[-1]:g} mW",
        "Episode": f"Truncated after {task.traffic.episode_steps:,} steps",
    }


def _reward(task: Task) -> str:
    scenario = task.scenario
    specification = "queues.md#one-slot" if scenario.queues else "env.md#specification"
    sentences = [f"[The reward's](../{specification}) objective is the {task.objective.label}."]
    of_rates, of_delays = np.split(np.array(scoring_multipliers(task)), [scenario.users])
    if scenario.min_rates.any():
        sentences.append(f"The rates' optimal multipliers are {_per_user(of_rates)}.")
    if len(of_delays):
        sentences.append(f"The delays' optimal multipliers are {_per_user(of_delays)}.")
    return " ".join(sentences)


def _limits(scenario: Scenario) -> str:
    limits = []
    if scenario.min_rates.any():
        limits.append(f"- Each user's mean rate, in bit/s/Hz, is at least {_per_user(scenario.min_rates)}.")
    if len(scenario.max_delays):
        limits.append(f"- Each user's mean delay is at most {_per_user(scenario.max_delays)} slots.")
    return "\n".join(limits) or "There are no limits."


def _reference_values(env_id: str, values: dict[str, Any]) -> str:
    task = TASKS[env_id]
    heading = ("Policy", f"[Value](../tutorial.md#the-score) ({task.objective.unit})")
    if bracket := stored_bracket(task):
        ends = {
            f"An upper bound, which scores {bracket.ceiling:.3f}": bracket.bound,
            "The reference policy, which scores 1": bracket.reference,
            "The best constant powers, which score 0": bracket.constant,
        }
        rows = {name: f"{end.value:.4f} ± {end.half_width:.4f}" for name, end in ends.items()}
        return (
            f"{_table(heading, rows)}\n\nThe optimum is not known. It lies between "
            "[the reference policy and the upper bound](../traffic.md). ± is a 95% interval."
        )
    optimum = f"{values['value']:.7f}"
    constant = f"{values['constant_value']:.7f}"
    method = f"`massive-mimo solve --env {env_id}` certifies the optimum over all {task.scenario.state_count:,} states."
    if "error" in values:
        optimum = f"{values['value']:.2f} ± {values['error']:.2f}"
        constant = f"{values['constant_value']:.2f}"
        method = (
            f"The optimum is [sampled](../networks.md#the-sampled-optimum) on {values['slots']:,} slots, each of them "
            "proved. ± is its 95% interval."
        )
    rows = {"The optimum": optimum, "The best constant powers": constant}
    return f"{_table(heading, rows)}\n\n{method}"


def page(env_id: str, values: dict[str, Any]) -> str:
    task = TASKS[env_id]
    on_leaderboard = f"## {env_id}\n" in (DOCS / "leaderboard.md").read_text(encoding="utf-8")
    scores = f" See also [the leaderboard](../leaderboard.md#{env_id.lower()})."
    parts = [
        f"# {env_id}",
        "<!-- Written by benchmarks/task_pages.py. -->",
        REGISTERED[env_id].summary,
        f"![One slot: cells, links, powers and rates]({page_name(env_id)}.png)",
        f'`gym.make("massive_mimo_env:{env_id}")`',
        _table(("Part", "Setting"), _network(task) | _spaces(task)),
        "## Reward and limits",
        _reward(task),
        _limits(task.scenario),
        "## Reference values",
        _reference_values(env_id, values) + (scores if on_leaderboard else ""),
    ]
    return "\n\n".join(parts) + "\n"


def pages() -> dict[Path, str]:
    values = json.loads(VALUES.read_text(encoding="utf-8"))
    return {FOLDER / f"{page_name(env_id)}.md": page(env_id, values[env_id]) for env_id in TASKS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--measure", action="store_true", help="solve every task, and draw its picture")
    if parser.parse_args().measure:
        FOLDER.mkdir(exist_ok=True)
        write_text(VALUES, json.dumps({env_id: measure(env_id) for env_id in TASKS}, indent=2) + "\n")
    for path, text in pages().items():
        write_text(path, text)


if __name__ == "__main__":
    main()
