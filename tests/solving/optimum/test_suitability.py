"""What each method says of the tasks that it suits is so, and a refusal recommends only what works."""

import re

import gymnasium as gym
import pytest

import solvers
from massive_mimo_env import Scenario, Task
from solvers.agents import train
from solvers.agents.recipes import RECIPES, suitable_agents
from solvers.optimum.large_queues.tuning import Round
from solvers.optimum.suitability import STATEMENTS
from solvers.study import Study

SMALL = Scenario(link_states=2, power_levels=3, drop_seed=19)
LARGE = SMALL.replace(cells=7, users_per_cell=4)
TASKS = {
    "listed": Task(SMALL),
    "block": Task(SMALL.replace(link_states=1), "block"),
    "queues": Task(SMALL.replace(link_states=1, load=4, buffer_packets=3)),
    "queues on 28 binned users": Task(LARGE.replace(load=4, max_delay_slots=4)),
    "queues on 28 roaming users": Task(LARGE.replace(link_states=1, roaming=True, load=4, max_delay_slots=4)),
}
ARGUMENTS = {"constant_policy": lambda task: [[0] * task.scenario.users], "lagrangian_policy": lambda task: [0.1]}


def call(name, task):
    return getattr(solvers, name)(task, *ARGUMENTS.get(name, lambda task: [])(task))


def named_in(message):
    return {name for name in STATEMENTS if re.search(rf"\b{name}\b(?! --)", str(message))}


def test_every_public_solver_and_baseline_has_a_statement():
    policies = {name for name in solvers.__all__ if name.endswith("_policy")} - {
        "per_cell_policy",
        "save_policy",
        "load_policy",
    }
    assert set(STATEMENTS) == policies | {"solve", "estimate_optimum", "value_iteration"}


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_a_method_works_exactly_where_it_says_and_recommends_no_other(task, monkeypatch):
    monkeypatch.setattr("solvers.baselines.queueing.schedule", lambda scenario: [Round(steps=4, share=1)])
    monkeypatch.setattr("solvers.optimum.large_queues.tuning._FINISHING_STEPS", 1)  # both to be quick
    for name, size in {"_ROUGH_BATCH": (2, 4), "_FINE_BATCH": (2, 4), "_WARM_UP_STEPS": 2}.items():
        monkeypatch.setattr(f"solvers.baselines.trials.{name}", size)  # the same, for the loops
    suitable = solvers.suitable_methods(task)
    for name, statement in STATEMENTS.items():
        if name in suitable:
            assert call(name, task).predict is not None
            continue
        with pytest.raises(ValueError) as refusal:
            call(name, task)
        same_kind = {other for other in suitable if STATEMENTS[other].finds_optimum == statement.finds_optimum}
        assert named_in(refusal.value) == same_kind, name


def test_the_envs_refusal_recommends_no_method_that_refuses():
    env = gym.make("MassiveMIMO-v0", scenario=TASKS["queues on 28 binned users"].scenario)
    with pytest.raises(ValueError, match="multipliers=") as caught:
        _ = env.unwrapped.multipliers
    assert not named_in(caught.value)


def test_a_study_shows_unasked_only_the_references_that_suit():
    assert Study({"large": TASKS["queues on 28 roaming users"]}, agents=[]).references == (
        "full-power",
        "random",
        "max-weight",
        "open-loop",
        "closed-loop",
    )


def test_an_agent_that_does_not_fit_names_those_that_do():
    task = TASKS["queues on 28 roaming users"]
    with pytest.raises(solvers.TooLargeError) as refusal:
        train(task, "q-learning")
    named = str(refusal.value).partition("These agents do: ")[2].rstrip(".").split(", ")
    assert named == suitable_agents(task) and "ppo" in named and set(named) < set(RECIPES) - {"dqn"}
