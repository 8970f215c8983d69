"""One player per cell, each of which sees its own cell alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from massive_mimo_env import Task, spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.spaces import Encoding, encoding_for
from solvers.basics.targets import Target, as_task
from solvers.policies.adapters import USE_A_SCORECARD, as_player
from solvers.policies.base import Policy
from solvers.policies.players import Habit, Player, PlayerPolicy, Relay, Spaces, Translated, Turn


def own_cell_spaces(task: Task) -> Spaces:
    return Spaces(*spaces.cell_spaces(task))


def cell_spaces_of(target: Target) -> dict[str, Spaces]:
    """Each cell's spaces: those of a per-cell env, and otherwise the env's own."""
    task = as_task(target)
    names = spaces.cell_names(task.scenario)
    if not hasattr(target, "possible_agents"):
        return dict.fromkeys(names, own_cell_spaces(task))
    if list(target.possible_agents) != names:
        raise ValueError(
            f"A wrapper has changed the agents to {checks.show(target.possible_agents)}. {USE_A_SCORECARD}"
        )
    return {name: Spaces(target.observation_space(name), target.action_space(name)) for name in names}


class Team(Player):
    """The cells' `members` as one player of the whole network."""

    def __init__(self, task: Task, members: Mapping[str, Player]) -> None:
        self.members, self._task, self.spaces = members, task, Spaces.of(task)
        self._scenario = task.scenario
        self.made_for, self.trusted = task.scenario, all(member.trusted for member in members.values())
        self.takes_masks = any(member.takes_masks for member in members.values())
        self.models = list({id(model): model for member in members.values() for model in member.models}.values())
        self._plain: list[Player] = []

    def speaking(self, cells: Mapping[str, Spaces]) -> dict[str, Player]:
        """The members, in each cell's spaces."""
        own = own_cell_spaces(self._task)
        return {name: Translated(member, cells[name], own, name) for name, member in self.members.items()}

    def _views(self, states: Any) -> Any:
        """Each member, in the env's own spaces, with what it sees."""
        self._plain = self._plain or list(self.speaking(cell_spaces_of(self._task)).values())
        return zip(self._plain, (states[:, entries] for entries in self._scenario.cell_entries), strict=True)

    def answer(self, observations: Any, turn: Turn) -> Any:
        return np.hstack([member.answer(seen, turn) for member, seen in self._views(observations)])

    def habit(self, greedy: bool) -> Habit:
        habits = [member.habit(greedy) for member in self.members.values()]
        # A flat action ties a cell's users together, so it has no probabilities user by user.
        tied = self._scenario.users_per_cell > 1 and any(not each.spaces.action.shape for each in self.members.values())
        if min(habits) is Habit.FIXED and max(habits) is not Habit.FIXED:
            return Habit.MEMORY  # the draws of some members would hide what the others do from a test
        return Habit.RANDOM if tied and max(habits) is Habit.WEIGHED else max(habits)

    def outlasts_episodes(self) -> bool | None:
        answers = {member.outlasts_episodes() for member in self.members.values()}
        return next(answer for answer in (True, None, False) if answer in answers)

    def chances(self, observations: Any) -> Floats | None:
        if self.habit(False) is not Habit.WEIGHED:
            return None
        shape = (len(observations), self._scenario.users_per_cell, -1)
        return np.hstack([np.reshape(member.chances(seen), shape) for member, seen in self._views(observations)])


class ByCell(Relay):
    """A team or a central player, as the per-cell env meets it: observations and actions are dicts."""

    def __init__(self, inner: Player, task: Task, cells: Mapping[str, Spaces]) -> None:
        super().__init__(inner, inner.spaces)
        self._entries, self._kind = task.scenario.cell_entries, Spaces.of(task).observation.dtype
        self._members = inner.speaking(cells) if isinstance(inner, Team) else {}
        if not self._members:
            self._central = Translated(inner, Spaces.of(task), Spaces.of(task))
            self._encodings = {name: _encodings(name, each, own_cell_spaces(task)) for name, each in cells.items()}

    def answer(self, observations: Any, turn: Turn) -> Any:
        if self._members:
            return {name: member.answer(observations[name], turn) for name, member in self._members.items()}
        states = np.empty((len(turn.starts), self._entries.size), dtype=self._kind)
        for (name, (seen, _)), entries in zip(self._encodings.items(), self._entries, strict=True):
            states[:, entries] = seen.decode(observations[name], turn.starts.shape, f"{name}'s observations")
        levels = np.hsplit(self._central.answer(states, turn), len(self._entries))
        return {name: sent.encode(own) for (name, (_, sent)), own in zip(self._encodings.items(), levels, strict=True)}


def _encodings(cell: str, theirs: Spaces, own: Spaces) -> list[Encoding]:
    found = [encoding_for(*each) for each in zip(theirs, own, Spaces._fields, strict=True)]
    if None in found:
        raise ValueError(f"A central policy cannot speak {cell}'s spaces {tuple(theirs)}. {USE_A_SCORECARD}")
    return [encoding for encoding in found if encoding]


def per_cell_policy(scenario: Target, policies: Any) -> Policy:
    """Join the cells' policies into one that `evaluate` can score.

    `policies` is a dict with the keys "cell_0", "cell_1", ..., or a single policy that all cells share.
    Each sees its own cell alone, as in the PettingZoo env, and returns its own users' actions. It is a
    model with `predict`, or a function of a batch, which speaks the spaces of the env given here.
    """
    cells = cell_spaces_of(scenario)
    shared = not isinstance(policies, Mapping) and (callable(policies) or hasattr(policies, "predict"))
    if shared:
        policies = dict.fromkeys(cells, policies)
    if not isinstance(policies, Mapping) or set(policies) != set(cells):
        given = list(policies) if isinstance(policies, Mapping) else policies
        raise ValueError(
            f"policies={checks.show(given)} is not valid: give one for all, or a dict with the keys {list(cells)}."
        )
    members = {name: as_player(policies[name], speaks) for name, speaks in cells.items()}
    return PlayerPolicy(as_task(scenario), Team(as_task(scenario), members))
