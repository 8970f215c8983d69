"""The *twin* of a live run: the policy that scores 1, on the same fading and the same arrivals as the method."""

from dataclasses import dataclass

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.state import joined, queues_of
from solvers.live.network import LiveNetwork
from solvers.optimum import cache, known
from solvers.optimum.dispatch import scorer_for
from solvers.optimum.large_queues.method import stored_bracket
from solvers.optimum.per_slot.optimum import SlotPolicy
from solvers.optimum.sampling import stream
from solvers.policies.adapters import StepContext
from solvers.policies.base import Policy
from solvers.policies.seeding import seeded_globals
from solvers.policies.table import TablePolicy
from solvers.scoring.player import Player

_POLICY_DRAWS = 0x11FF
_FORMAT = 1  # of the cache's entries


@dataclass(frozen=True, eq=False)
class Twin:
    """All that a live score needs of the optimum. It is small, so a study sends it to its workers."""

    policy: Policy
    multipliers: Floats
    """The multipliers of the strict score."""
    span: float
    """The span of the strict score."""
    ceiling: float | None
    """The highest long-run score of any policy. Above 1, the twin is a reference policy that may not be optimal."""
    block_sums: Floats
    """See `LiveNetwork.block_sums`."""


def twin_of(task: Task, seed: int, slots: int) -> Twin:
    """Play the twin, or read its sums from the cache. Raises `ValueError` if the task has no strict score."""
    if name := known.stored_name(task):
        stored = known.stored_networks()[name]
        policy = _stored_policy(task, name)
        multipliers, span, ceiling = np.array(stored["multipliers"]), stored["span"], stored["ceiling"]
    else:
        scorer = scorer_for(task)
        reference = scorer.usable_reference
        if reference is None or reference.why_no_strict_score:
            reason = scorer.why_no_score if reference is None else reference.why_no_strict_score
            raise ValueError(f"A live run needs a task with a strict score, and here {reason}: use another task.")
        policy = reference.policy()
        multipliers, span, ceiling = reference.multipliers, reference.span, reference.ceiling

    identity = (task.channel, task.scenario.csi_delay_slots, seed, slots, multipliers.tolist(), np.__version__)
    path = cache.task_entry(task, "twin", _FORMAT, *identity) if name else None
    arrays = cache.read_entry(path)
    if arrays is None:
        network = LiveNetwork(task, seed, slots)
        play_to_the_end(network, Player(task, policy), seed, sees_present_gains=task.optimum_knows_more)
        arrays = {"block_sums": network.block_sums}
        cache.write_entry(path, arrays)
    return Twin(policy, multipliers, span, ceiling, arrays["block_sums"])


def _stored_policy(task: Task, name: str) -> Policy:
    """A test network's twin needs no search."""
    stored = known.stored_networks()[name]
    if bracket := stored_bracket(task):
        return bracket.fit.policy(task)
    if "max_boxes" in stored:
        return SlotPolicy(task, np.array(stored["multipliers"]), stored["max_boxes"])
    return TablePolicy.load(known.STORED_FOLDER / f"{name}.npz")


def play_to_the_end(network: LiveNetwork, player: Player, seed: int, sees_present_gains: bool = False) -> None:
    """Let a policy play the slots that remain. A random policy draws as the twin does, so the optimum gets just 1."""
    scenario = network.task.scenario
    rng = stream(seed, _POLICY_DRAWS)
    context = StepContext(player.greedy, rng, starts=np.array([True]))
    later_context = StepContext(context.greedy, rng, starts=np.array([False]))
    with seeded_globals(seed):
        while network.played < network.slots:
            observations = network.simulator.state[None].copy()
            if sees_present_gains:
                observations = joined(network.simulator.gains[None], queues_of(scenario, observations))
            network.play(player.actor.act(observations, context)[0])
            context = later_context
