"""The learners that a `Recipe` can name. Nothing here imports torch until it trains."""

from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym

from massive_mimo_env import Task
from massive_mimo_env.spaces import observation_space
from solvers.agents.job import Trained, Training
from solvers.agents.tabular import train_table, why_no_table
from solvers.utils.suitability import KNOWN_FORMULA, KNOWN_MODEL

_MAX_NETWORK_INPUTS = 2**16
_MAX_SHARED_BUFFER = 63


class Learner(NamedTuple):
    """One way to learn a policy."""

    train: Callable[[Training], Trained]
    objections: tuple[Callable[[Task], str | None], ...] = ()
    """Each gives a reason why it does not suit a task, or `None`."""
    rule: str = "ascent"
    """Its usual rule for the multipliers: a key of `deep.RULES`."""


def _network(policy: str | None = None, critic: str | None = None) -> Callable[[Training], Trained]:
    """A learner of Stable-Baselines3. The arguments are those of `deep.train_network`."""

    def train(training: Training) -> Trained:
        from solvers.agents.deep import train_network

        return train_network(training, policy, critic)

    return train


def _too_many_inputs(task: Task) -> str | None:
    inputs = gym.spaces.flatdim(observation_space(task))
    if inputs <= _MAX_NETWORK_INPUTS:
        return None
    return f"its network would have {inputs:,} inputs, and the limit is {_MAX_NETWORK_INPUTS:,}"


def _has_queues(task: Task) -> str | None:
    return "without afterstates its network has no inputs for queues" if task.traffic.has_queues else None


def _has_no_queues(task: Task) -> str | None:
    return None if task.traffic.has_queues else "it learns from afterstates, which need queues"


def _buffer_too_long(task: Task) -> str | None:
    if task.scenario.buffer_packets <= _MAX_SHARED_BUFFER:
        return None
    return f"its critic has an output for each queue length, and the limit is buffer_packets={_MAX_SHARED_BUFFER}"


def _unknown_model(task: Task) -> str | None:
    reason = KNOWN_MODEL.why_unmet(task, "it") or KNOWN_FORMULA.why_unmet(task, "it")
    return reason and reason.rstrip(".")


LEARNERS = {
    "table": Learner(train_table, (why_no_table,)),
    "plain": Learner(_network(), (_too_many_inputs,)),
    "ordered": Learner(_network("ordered"), (_too_many_inputs,)),
    "afterstates": Learner(_network(critic="afterstates"), (_has_no_queues, _too_many_inputs), "queues"),
    "ordered-afterstates": Learner(_network("ordered", "afterstates"), (_has_no_queues, _too_many_inputs), "queues"),
    "shared": Learner(_network("shared"), (_has_queues, _unknown_model, _too_many_inputs)),
    "per-user": Learner(
        _network("shared", "per-user"), (_buffer_too_long, _has_no_queues, _unknown_model, _too_many_inputs), "per-user"
    ),
}
"""`networks` describes the ordered ones, `afterstates` and `per_user_ppo` those critics, and `shared` its network."""
