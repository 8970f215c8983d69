"""One adapter per cell, each of which sees its own cell alone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task, spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.spaces import Encoding, encoding_for
from massive_mimo_env.targets import Target, as_task
from solvers.policies.adapters import (
    AdaptedPolicy,
    AdapterWrapper,
    Batch,
    PolicyAdapter,
    PolicyType,
    Spaces,
    StepContext,
    Translated,
)
from solvers.policies.base import Policy
from solvers.policies.conversion import USE_A_SCORECARD, PolicyLike, adapt_policy


def own_cell_spaces(task: Task) -> Spaces:
    """The spaces of one cell, without wrappers."""
    return Spaces(*spaces.cell_spaces(task))


def cell_spaces_of(target: Target) -> dict[str, Spaces]:
    """Each cell's spaces: those of a per-cell env, and otherwise the env's own."""
    task = as_task(target)
    names = spaces.cell_names(task.scenario)
    if not hasattr(target, "possible_agents"):
        return dict.fromkeys(names, own_cell_spaces(task))
    env: Any = target
    if list(target.possible_agents) != names:
        raise ValueError(
            f"A wrapper has changed the agents to {checks.show(target.possible_agents)}. {USE_A_SCORECARD}"
        )
    return {name: Spaces(env.observation_space(name), env.action_space(name)) for name in names}


class Team(PolicyAdapter):
    """The cells' `members` as one adapter of the whole network."""

    def __init__(self, task: Task, members: Mapping[str, PolicyAdapter]) -> None:
        self.members = members
        self._task = task
        self.spaces = Spaces.of(task)
        self._scenario = task.scenario
        self.made_for = task.scenario
        self.trusted = all(member.trusted for member in members.values())
        self.takes_masks = any(member.takes_masks for member in members.values())
        self.models = list({id(model): model for member in members.values() for model in member.models}.values())
        self._plain: list[PolicyAdapter] = []

    def in_spaces(self, cells: Mapping[str, Spaces]) -> dict[str, PolicyAdapter]:
        """The members, in each cell's spaces."""
        own = own_cell_spaces(self._task)
        return {name: Translated(member, cells[name], own, name) for name, member in self.members.items()}

    def _views(self, states: Observations) -> Iterator[tuple[PolicyAdapter, Observations]]:
        """Each member, in the env's own spaces, with what it sees."""
        self._plain = self._plain or list(self.in_spaces(cell_spaces_of(self._task)).values())
        return zip(self._plain, (states[:, entries] for entries in self._scenario.cell_entries), strict=True)

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        return np.hstack(
            [member.act(own_observations, context) for member, own_observations in self._views(observations)]
        )

    @override
    def policy_type(self, greedy: bool) -> PolicyType:
        policy_types = [member.policy_type(greedy) for member in self.members.values()]
        # A flat action ties a cell's users together, so it has no probabilities user by user.
        tied = self._scenario.users_per_cell > 1 and any(not each.spaces.action.shape for each in self.members.values())
        if min(policy_types) is PolicyType.DETERMINISTIC and max(policy_types) is not PolicyType.DETERMINISTIC:
            return max(PolicyType.RECURRENT, *policy_types)  # such a mixed team has to be played in episodes
        return (
            PolicyType.OPAQUE_STOCHASTIC if tied and max(policy_types) is PolicyType.STOCHASTIC else max(policy_types)
        )

    @override
    def probabilities(self, observations: Batch) -> Floats | None:
        if self.policy_type(False) is not PolicyType.STOCHASTIC:
            return None
        shape = (len(observations), self._scenario.users_per_cell, -1)
        return np.hstack(
            [
                np.asarray(member.probabilities(own_observations)).reshape(shape)
                for member, own_observations in self._views(observations)
            ]
        )


class ByCell(AdapterWrapper):
    """A team or a central policy, as the per-cell env meets it: observations and actions are dicts."""

    def __init__(self, inner: PolicyAdapter, task: Task, cells: Mapping[str, Spaces]) -> None:
        super().__init__(inner, inner.spaces)
        self._entries = task.scenario.cell_entries
        self._kind = Spaces.of(task).observation.dtype
        self._members = inner.in_spaces(cells) if isinstance(inner, Team) else {}
        if not self._members:
            self._central = Translated(inner, Spaces.of(task), Spaces.of(task))
            self._encodings = {name: _encodings(name, each, own_cell_spaces(task)) for name, each in cells.items()}

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        if self._members:
            return {name: member.act(observations[name], context) for name, member in self._members.items()}
        states = np.empty((len(context.starts), self._entries.size), dtype=self._kind)
        for name, entries in zip(self._encodings, self._entries, strict=True):
            observation_encoding, _ = self._encodings[name]
            states[:, entries] = observation_encoding.decode(
                observations[name], context.starts.shape, f"{name}'s observations"
            )
        levels_by_cell = np.hsplit(self._central.act(states, context), len(self._entries))
        actions = {}
        for name, levels in zip(self._encodings, levels_by_cell, strict=True):
            _, action_encoding = self._encodings[name]
            actions[name] = action_encoding.encode(levels)
        return actions


def _encodings(cell: str, theirs: Spaces, own: Spaces) -> list[Encoding]:
    found = [encoding_for(*each) for each in zip(theirs, own, Spaces._fields, strict=True)]
    if None in found:
        raise ValueError(f"A central policy cannot use {cell}'s spaces {tuple(theirs)}. {USE_A_SCORECARD}")
    return [encoding for encoding in found if encoding]


def per_cell_policy(scenario: Target, policies: PolicyLike | Mapping[str, PolicyLike]) -> Policy:
    """Join the cells' policies into one that `evaluate` can score.

    Each sees its own cell alone, as in the PettingZoo env, and returns its own users' actions.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. Functions use a per-cell env's spaces.
        policies: A dict with the keys "cell_0", "cell_1", ..., or a single policy that all cells share. Each is a
            model with `predict`, or a function of a batch.

    Returns:
        A policy for the whole network.

    Raises:
        ValueError: A cell has no policy.
    """
    cells = cell_spaces_of(scenario)
    if not isinstance(policies, Mapping) and (callable(policies) or hasattr(policies, "predict")):
        policies = dict.fromkeys(cells, policies)
    if not isinstance(policies, Mapping) or set(policies) != set(cells):
        given = list(policies) if isinstance(policies, Mapping) else policies
        raise ValueError(
            f"policies={checks.show(given)} is not valid: give one for all, or a dict with the keys {list(cells)}."
        )
    members = {name: adapt_policy(policies[name], cell_spaces) for name, cell_spaces in cells.items()}
    return AdaptedPolicy(as_task(scenario), Team(as_task(scenario), members))
