"""The learners that a `Recipe` can name. Nothing here imports torch until it trains."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym

from massive_mimo_env import Task
from massive_mimo_env.spaces import observation_space
from solvers.agents.feedback_loop import FEEDBACK_SETTINGS
from solvers.agents.tabular import why_no_table
from solvers.optimum.suitability import KNOWN_FORMULA, KNOWN_MODEL

_MAX_NETWORK_INPUTS = 2**16
_MAX_SHARED_BUFFER = 63
_STOCK_UPDATE = ("target_kl", "normalize_advantage", "clip_range_vf")  # what only PPO's own update reads
_NO_NETWORK_OF_SB3 = ("final_entropy", "episode_steps", "rule")
GRAPH_SETTINGS = {
    "width": 32,
    "channels": 4,
    "rounds": 3,
    "learning_rate": 5e-3,
    "learning_share": 0.35,
    "first_noise": 0.15,
    "last_noise": 0.03,
    "multiplier_spread": 0.25,
    "dual_step": 0.01,
}
"""The defaults of `graph_lagrangian.Settings`, whose module needs torch. A test holds the two together."""
_GRAPH_ASSUMES = (
    "It assumes that the levels are ordered by power, that interference adds up, that a queue follows the buffer's "
    "recursion, and that the costs are those of a minimum rate and of a mean delay."
)
_REPLAY_ASSUMES = (
    "It also assumes that a rate is one smooth function of a weighted sum, which rises with the log gain and the level "
    "and falls with the log interference. It never aims to lose under 0.5% of the packets."
)
_FROZEN_MULTIPLIERS = "Its multipliers are frozen when training ends, whereas those of its paper keep moving."


class Learner(NamedTuple):
    """One way to learn a policy."""

    module: str
    """The module of this package whose function `learn(make_env, seed, steps, ...)` trains. A learner of
    Stable-Baselines3 also gets the `Recipe`. Any other gets the recipe's `settings` and `dual` as keywords."""
    objections: tuple[Callable[[Task], str | None], ...] = ()
    """Each gives a reason why it does not suit a task, or `None`."""
    rule: str = "ascent"
    """The learner's usual rule for the multipliers: a key of `deep.RULES`."""
    algorithm: str | None = None
    """The only algorithm that it trains, if it has its own update."""
    unused: tuple[str, ...] = ()
    """The fields of a recipe, and the keywords of its algorithm, that would have no effect. They are refused."""
    takes_multipliers: bool = True
    """Whether it can be given the multipliers. Otherwise it always finds its own way to the limits."""
    defaults: Mapping[str, Any] = {}
    """Settings that a recipe need not state. They are stored with each run."""
    assumes: str = ""
    """What its rows say of the knowledge that is built into it, or of how it departs from its paper."""
    needs_torch: bool = True
    is_batched: bool = False
    """Whether `learn` takes the keyword `num_envs`."""
    network: str | None = None
    """For `deep.learn`: "ordered" or "shared". By default, the algorithm's own network."""
    critic: str | None = None
    """For `deep.learn`: "afterstates" or "per-user". By default, the algorithm's own critic."""


def _too_many_inputs(task: Task) -> str | None:
    inputs = gym.spaces.flatdim(observation_space(task))
    if inputs <= _MAX_NETWORK_INPUTS:
        return None
    return f"its network would have {inputs:,} inputs, and the limit is {_MAX_NETWORK_INPUTS:,}"


def _has_queues(task: Task) -> str | None:
    return "without afterstates its network has no inputs for queues" if task.traffic.has_queues else None


def _has_no_queues(task: Task) -> str | None:
    return None if task.traffic.has_queues else "it learns from afterstates, which need queues"


def _queues_without_bins(task: Task) -> str | None:
    return "with queues, its networks need links in bins" if task.traffic.has_queues and not task.binned else None


def _starts_in_one_state(task: Task) -> str | None:
    if task.scenario.initial_state is None or task.traffic.has_queues:
        return None
    return "it takes the first slots of its episodes for the long run, and initial_state makes those all alike"


def _buffer_too_long(task: Task) -> str | None:
    if not task.traffic.has_queues or task.scenario.buffer_packets <= _MAX_SHARED_BUFFER:
        return None
    return f"its critic has an output for each queue length, and the limit is buffer_packets={_MAX_SHARED_BUFFER}"


def _is_no_sum(task: Task) -> str | None:
    if task.objective.is_sum:
        return None
    return f"it learns each user's own term of a sum, and objective={task.scenario.objective!r} is none"


def _unknown_model(task: Task) -> str | None:
    reason = KNOWN_MODEL.why_unmet(task, "it") or KNOWN_FORMULA.why_unmet(task, "it")
    return reason and reason.rstrip(".")


LEARNERS = {
    "table": Learner(
        "tabular",
        (why_no_table,),
        is_batched=True,
        algorithm="Q-learning",
        unused=_NO_NETWORK_OF_SB3,
        takes_multipliers=False,
        needs_torch=False,
    ),
    "plain": Learner("deep", (_too_many_inputs,)),
    "ordered": Learner("deep", (_too_many_inputs,), network="ordered"),
    "afterstates": Learner("deep", (_has_no_queues, _too_many_inputs), "queues", critic="afterstates"),
    "ordered-afterstates": Learner(
        "deep", (_has_no_queues, _too_many_inputs), "queues", network="ordered", critic="afterstates"
    ),
    "shared": Learner("deep", (_has_queues, _unknown_model, _too_many_inputs), network="shared"),
    "per-user": Learner(
        "deep",
        (_buffer_too_long, _has_no_queues, _unknown_model, _too_many_inputs),
        network="shared",
        critic="per-user",
        rule="per-user",
        algorithm="PPO",
        unused=(*_STOCK_UPDATE, "max_grad_norm", "gamma", "gae_lambda"),
    ),
    "p3o": Learner(
        "p3o",
        (_queues_without_bins, _too_many_inputs),
        algorithm="PPO",
        unused=(*_STOCK_UPDATE, "rule"),
        takes_multipliers=False,
    ),
    "state-augmented": Learner(
        "state_augmented",
        (_queues_without_bins, _too_many_inputs),
        algorithm="PPO",
        unused=("rule",),
        takes_multipliers=False,
        assumes=_FROZEN_MULTIPLIERS,
    ),
    "graph": Learner(
        "graph_lagrangian",
        (_is_no_sum, _starts_in_one_state, _buffer_too_long, _too_many_inputs),
        algorithm="Graph-Lagrangian",
        unused=(*_NO_NETWORK_OF_SB3, "dual"),
        takes_multipliers=False,
        is_batched=True,
        defaults=GRAPH_SETTINGS,
        assumes=_GRAPH_ASSUMES,
    ),
    "replay": Learner(
        "replay_lagrangian",
        (_is_no_sum, _buffer_too_long, _too_many_inputs),
        algorithm="Replay-Lagrangian",
        unused=(*_NO_NETWORK_OF_SB3, "dual"),
        takes_multipliers=False,
        assumes=f"{_GRAPH_ASSUMES} {_REPLAY_ASSUMES}",
    ),
    "feedback": Learner(
        "feedback_loop",
        algorithm="Feedback-loop",
        unused=(*_NO_NETWORK_OF_SB3, "dual"),
        takes_multipliers=False,
        defaults=FEEDBACK_SETTINGS,
        assumes="It assumes that a higher level lowers each of the user's own costs.",
        needs_torch=False,
    ),
}
"""`networks` describes the ordered ones, `afterstates` and `per_user_ppo` those critics, and `shared` its network."""
