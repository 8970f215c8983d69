"""The best known *team*: a policy in which each cell sees only the links into its own users.

No method is known that proves a team optimal at these sizes, so this is a search, in two layers.

1. At given multipliers, each cell in turn answers the others best, until none changes. The cells' links are
   independent, so a cell needs to know only how often the others use each level. No sum over joint states is needed.
2. The master program mixes the teams found so far, and its dual prices are the next multipliers. The cells can follow a
   mixture if they share a random seed. The search ends when none of several starts improves on the mixture.

A *rule* gives a cell's action for each of its states, and a team is a rule for each cell. Both the states and the
actions of a cell are row-major flat indices over its users.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, digits, strides
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.targets import Target, as_task
from solvers.errors import TooLargeError
from solvers.optimum.master import Master
from solvers.optimum.solution import RATE_TOLERANCE
from solvers.optimum.suitability import BINS, FULL_BUFFERS, LISTED_STATES, Need, suits
from solvers.optimum.tabular.factored import FactoredModel, factored_model
from solvers.policies.base import Policy
from solvers.progress import track

_MOST_PAIRS = 2**22  # of one cell's states and actions
_RANDOM_STARTS = 12
_MOST_ROUNDS = 100  # of answers from one start. Ties could make them go round in a circle.
_LEAST_GAIN = 1e-7  # as a share of the objective
_HIGHEST_PRICE = 1e3  # of a whole minimum rate, as a multiple of the objective

_Factor = tuple[Floats, Sequence[int]]
"""An array, and for each of its axes a label: a user's number for that user's level, or `_TeamModel.state_axis`."""


def _why_no_search(task: Task, title: str) -> str | None:
    scenario = task.scenario
    if scenario.initial_state is not None:
        return f"{title} needs independent links, and initial_state ties them together: leave initial_state unset."
    pairs = (scenario.link_states**scenario.links_per_user * scenario.power_levels) ** scenario.users_per_cell
    if pairs > _MOST_PAIRS:
        return (
            f"{title} would list {pairs:,} pairs of a cell's states and actions, and the limit is {_MOST_PAIRS:,}: "
            "reduce users_per_cell, link_states or power_levels."
        )
    return None


class TeamPolicy(Policy):
    """A mixture of teams. In each slot, one draw that all cells share chooses the team.

    Args:
        scenario: What the policy is for.
        rules: Shape (teams, cells, states of a cell): each cell's action.
        shares: Shape (teams,): how often each team plays.
    """

    joint_head = True

    def __init__(self, scenario: Scenario, rules: Ints, shares: Floats) -> None:
        super().__init__(scenario)
        self.rules = rules
        self.shares = shares

    def _joint_actions(self, observations: Observations, teams: Ints) -> Ints:
        scenario = self.scenario
        seen = observations[:, scenario.cell_entries]
        cell_states = seen @ strides(scenario.link_states, seen.shape[-1])
        cell_actions = self.rules[teams[:, None], np.arange(scenario.cells), cell_states]
        return cell_actions @ strides(scenario.power_levels**scenario.users_per_cell, scenario.cells)

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        count = len(observations)
        teams = (
            np.full(count, self.shares.argmax()) if rng is None else rng.choice(len(self.shares), count, p=self.shares)
        )
        return digits(self._joint_actions(observations, teams), self.scenario.power_levels, self.scenario.users)

    @override
    def probabilities(self, observations: Observations) -> Floats:
        rows = np.arange(len(observations))
        probabilities = np.zeros((len(rows), self.scenario.action_count))
        for team, share in enumerate(self.shares):
            probabilities[rows, self._joint_actions(observations, np.full(len(rows), team))] += share
        return probabilities

    def metrics(self, model: FactoredModel, greedy: bool) -> Metrics:
        """The exact metrics on a model whose links are independent. If `greedy`, only the likeliest team plays."""
        each = Metrics.stack(list(map(_TeamModel(model).metrics, self.rules)))
        return each[int(self.shares.argmax())] if greedy else each.weighted_sum(self.shares)


def _contracted(factors: Sequence[_Factor], labels: Sequence[int]) -> Floats:
    """The product of some factors, summed over every axis but those with these labels."""
    operands: list[Any] = list(itertools.chain(*factors))
    return np.einsum(*operands, labels, optimize=True)


class _TeamModel:
    """A model's rate tables, with an axis for each user's level."""

    def __init__(self, model: FactoredModel) -> None:
        scenario = model.scenario
        self._model = model
        self.cell_users = np.arange(scenario.users).reshape(scenario.cells, -1).tolist()
        self.state_axis = scenario.users
        self.cell_actions = scenario.power_levels**scenario.users_per_cell
        self._cell_shape = (scenario.power_levels,) * scenario.users_per_cell
        self._table_shape = (*(scenario.power_levels,) * scenario.links_per_user, model.width)
        self._table_labels = [[*senders, self.state_axis] for senders in model.links.transmitters.tolist()]
        self.local_states = digits(np.arange(model.width**scenario.users_per_cell), model.width, len(self._cell_shape))
        self._cell_powers_mw = model.links.powers_mw[
            digits(np.arange(self.cell_actions), scenario.power_levels, scenario.users_per_cell)
        ].sum(axis=1)

    def _frequencies(self, team: Ints, cell: int, user: int | None = None) -> _Factor:
        """How often a cell takes each action: in all, or together with each local state of one of its users."""
        users = self.cell_users[cell]
        rule = team[cell]
        if user is None:
            return np.bincount(rule, minlength=self.cell_actions).reshape(self._cell_shape) / len(rule), users
        pairs = self.local_states[:, users.index(user)] * self.cell_actions + rule
        counts = np.bincount(pairs, minlength=self._model.width * self.cell_actions)
        return counts.reshape(-1, *self._cell_shape) / len(rule), [self.state_axis, *users]

    def _what_user_meets(self, team: Ints, user: int, without: int | None = None) -> list[_Factor]:
        """The distribution of a user's local state and of all levels, as a factor for each cell but `without`."""
        return [
            self._frequencies(team, cell, user if user in users else None)
            for cell, users in enumerate(self.cell_users)
            if cell != without
        ]

    def metrics(self, team: Ints) -> Metrics:
        model = self._model
        met = [_contracted(self._what_user_meets(team, user), labels) for user, labels in enumerate(self._table_labels)]
        rates = (np.reshape(met, model.rates.shape) * model.rates).sum(axis=2)  # by user and local action
        power_mw = float(self._cell_powers_mw[team].mean(axis=1).sum())
        objective = (rates * model.objective_weights).sum() - model.links.objective.power_price * power_mw
        return Metrics.without_queues(objective, rates.sum(axis=1), (rates * model.efficiency_weights).sum(), power_mw)

    def improved(self, start: Ints, multipliers: Floats) -> Ints:
        """The team that best answers lead to, from a start."""
        model = self._model
        rewards = (model.objective_weights + multipliers[:, None])[..., None] * model.rates
        tables = list(zip(rewards.reshape(-1, *self._table_shape), self._table_labels, strict=True))
        team = start.copy()
        for _ in range(_MOST_ROUNDS):
            before = team.copy()
            for cell in range(len(team)):
                team[cell] = self._best_answer(team, cell, tables)
            if np.array_equal(team, before):
                break
        return team

    def _best_answer(self, team: Ints, cell: int, tables: Sequence[_Factor]) -> Ints:
        users = self.cell_users[cell]
        every_action = (np.ones(self._cell_shape), users)
        values = -self._model.links.objective.power_price * self._cell_powers_mw
        own_parts = []
        for user, table in enumerate(tables):
            factors = [table, every_action, *self._what_user_meets(team, user, without=cell)]
            if user in users:  # this cell sees the user's local state
                own_parts.append(_contracted(factors, [self.state_axis, *users]).reshape(-1, self.cell_actions))
            else:
                values = values + _contracted(factors, users).ravel()
        for part in own_parts:  # each adds an axis for one user's local state
            values = values[..., None, :] + part
        return values.argmax(axis=-1).ravel()


@dataclass(frozen=True, eq=False)
class BestTeam:
    """The two ends of the scale of `team_score`."""

    policy: TeamPolicy
    objective: float
    """The mean objective of the policy, which meets every limit."""
    multipliers: Floats
    """The dual prices of the limits, among teams."""
    constant_value: float
    """The Lagrangian of the best constant powers, at those multipliers."""


@lru_cache(maxsize=8)
def best_team(scenario: Scenario) -> BestTeam | None:
    """Search for the best team of a scenario that `best_team_policy` suits. `None` if none meets the limits."""
    model = factored_model(scenario)
    team_model = _TeamModel(model)
    rng = np.random.default_rng(0)
    shape = (scenario.cells, len(team_model.local_states))
    scale = float(np.abs(model.constant_metrics.objective).max()) or 1.0
    units = np.maximum(scenario.min_rates, 1.0)
    master = Master(scenario.min_rates, units)
    teams: list[Ints] = []

    def add_if_better(start: Ints, multipliers: Floats, value_to_pass: float) -> bool:
        team = team_model.improved(start, multipliers)
        metrics = team_model.metrics(team)
        is_better = bool(metrics.reward(multipliers) > value_to_pass)
        if is_better:
            teams.append(team)
            master.add(float(metrics.objective), metrics.rates)
        return is_better

    add_if_better(np.zeros(shape, dtype=np.int64), np.zeros(scenario.users), -np.inf)
    with track("Searching for the best team") as bar:
        while True:
            mixture = master.solve(np.zeros(scenario.users), _HIGHEST_PRICE * scale / units, scale)
            multipliers = mixture.multipliers
            played = np.flatnonzero(mixture.shares > 0)
            value_to_pass = mixture.objective + float(multipliers @ mixture.constraints) + _LEAST_GAIN * scale
            constants = rng.integers(team_model.cell_actions, size=(_RANDOM_STARTS, scenario.cells, 1))
            starts = [*(teams[index] for index in played), *np.broadcast_to(constants, (_RANDOM_STARTS, *shape))]
            bar.update(detail=f"{len(teams)} teams")
            if not any(add_if_better(start, multipliers, value_to_pass) for start in starts):
                break
    if (mixture.constraints < scenario.min_rates * (1 - RATE_TOLERANCE)).any():
        return None
    shares = mixture.shares[played]
    policy = TeamPolicy(scenario, np.array(teams)[played], shares / shares.sum())
    constant_value = float(model.constant_metrics.lagrangian(scenario, multipliers).max())
    return BestTeam(policy, mixture.objective, multipliers, constant_value)


@suits("The best team", FULL_BUFFERS, BINS, LISTED_STATES, Need(_why_no_search, TooLargeError))
def best_team_policy(scenario: Target) -> TeamPolicy:
    """The best known policy that meets the limits while each cell sees only the links into its own users.

    The cells share a random seed. This policy has a `team_score` of 1. It is found by a search, and not proved optimal.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. Its states must be few enough to list.

    Returns:
        The policy for the whole network.

    Raises:
        ValueError: No team was found that meets the limits.
        TooLargeError: The task is too large.
    """
    team = best_team(as_task(scenario).scenario)
    if team is None:
        raise ValueError("No team was found that meets every minimum rate: lower min_rate.")
    return team.policy
