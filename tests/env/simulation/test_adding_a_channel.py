"""The guide "Adding a channel" of docs/architecture.md: its example gets true scores, and a careless channel none."""

import itertools
import re

import gymnasium as gym
import numpy as np
import pytest
from support import ID, ROOT

import solvers
from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from massive_mimo_env.simulation.block import BlockChannel
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.simulation.markov import MarkovChannel
from solvers.optimum import cache

SCENARIO = Scenario(cells=2, antennas=2, power_levels=6, link_states=1, gains_db=[[[-96], [-99]], [[-100], [-97]]])


pytestmark = pytest.mark.usefixtures("restored_channels")


@pytest.fixture
def rician():
    """The guide's own code."""
    guide = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").partition("## Adding a channel")[2]
    exec(re.search(r"```python\n(.*?)```", guide, re.S)[1], {})
    return Task(SCENARIO, "rician")


def plain_score(task, levels, slots=4000):
    """From an env's observations, with a loop over all actions."""
    observations, _ = gym.make_vec(ID, slots, scenario=task.scenario, channel=task.channel).reset(seed=1)
    signal, interference = (10 ** observations.astype(float)).reshape(slots, 2, 2).transpose(2, 0, 1)
    efficiency = {}
    for action in itertools.product(range(6), repeat=2):
        powers = task.scenario.powers_mw[list(action)]
        efficiency[action] = (np.log2(1 + powers * signal / (1 + powers[::-1] * interference)) / (powers + 10)).sum(
            axis=1
        )
    optimum = np.max(list(efficiency.values()), axis=0).mean()
    best_constant = max(values.mean() for values in efficiency.values())
    return optimum, (efficiency[levels].mean() - best_constant) / (optimum - best_constant)


def test_the_guides_channel_is_scored_against_its_own_optimum(rician, tmp_path, monkeypatch):
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path))
    optima = []
    for task in (Task(SCENARIO, "block"), rician):  # the first fills the cache
        result = solvers.evaluate(task, solvers.constant_policy(task, [2, 2]))
        optimum, score = plain_score(task, (2, 2))
        assert result.optimal_energy_efficiency == pytest.approx(optimum, rel=0.02)
        assert result.score == pytest.approx(score, rel=0.1)
        optima.append(optimum)
    assert optima[0] != pytest.approx(optima[1], rel=0.06)


def test_a_channel_inside_the_package_has_cache_entries_of_its_own(rician, monkeypatch):
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    assert cache.task_entry(rician) is None
    monkeypatch.setattr(CHANNELS["rician"], "__module__", "massive_mimo_env.simulation.rician")
    assert cache.task_entry(rician) not in (None, cache.task_entry(Task(SCENARIO, "block")))


def test_it_does_not_inherit_a_registered_tasks_multipliers(rician):
    roaming = TASKS["MassiveMIMO-Roaming-v0"]
    assert scoring_multipliers(roaming) and scoring_multipliers(roaming.replace(channel="rician")) is None


class Outdated(BlockChannel):
    """The rates come from other gains than the observed ones."""

    @property
    def gains(self):
        return self.observations[..., ::-1]


class Silent(MarkovChannel):
    """It has bins, but not the model's rates."""

    def outcomes(self, levels):
        return super().outcomes(np.zeros_like(levels))


@pytest.mark.parametrize("channel", [Outdated, Silent])
def test_a_channel_that_promises_nothing_gets_metrics_and_no_score(channel):
    CHANNELS["new"] = channel
    task = Task(SCENARIO, "new")
    result = solvers.evaluate(task, solvers.full_power_policy(task), samples=2000)
    assert result.score is None and result.optimal_energy_efficiency is None and not result.exact
    assert any(note.startswith("No score: the optimum is not known") for note in result.notes)
    envs = gym.make_vec(ID, 2000, scenario=SCENARIO, channel="new")
    envs.reset(seed=0)
    simulated = envs.step(np.full((2000, 2), 5))[-1]["energy_efficiency"].mean()
    assert result.energy_efficiency == pytest.approx(simulated, rel=0.1)


def test_the_slot_solver_refuses_a_channel_whose_rates_it_does_not_know():
    CHANNELS["new"] = Outdated
    with pytest.raises(ValueError, match="follows_model"):
        solvers.estimate_optimum(Task(SCENARIO, "new"))
