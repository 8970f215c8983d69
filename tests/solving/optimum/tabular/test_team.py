"""The best team, against brute force over all teams, and `team_score` against its definition."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog
from support import DEFAULT, ID, QUEUE_ID

import solvers
from massive_mimo_env import TASKS, Scenario
from massive_mimo_env.simulation.model import link_model
from solvers.optimum.tabular.team import TeamPolicy, best_team
from solvers.policies.base import RulePolicy

pytestmark = pytest.mark.usefixtures("shared_optima")
TINY = Scenario(link_states=2, power_levels=3, min_rate=0)


def all_states(scenario):
    return np.array(list(itertools.product(range(scenario.link_states), repeat=scenario.links)))


def best_mixture_of_all_teams(scenario):
    """Two cells of one user: 3^4 rules each. It returns `None` if no mixture meets the limits."""
    states, model = all_states(scenario), link_model(scenario)
    rules = np.array(list(itertools.product(range(3), repeat=4)))
    first, second = (rules[:, states[:, entries] @ [2, 1]] for entries in scenario.cell_entries)
    levels = np.stack(np.broadcast_arrays(first[:, None], second[None]), axis=-1).reshape(-1, 2)
    rates = model.rates(np.tile(states, (len(rules) ** 2, 1)), levels)
    objectives = (rates * model.weights[[0, 1], levels]).sum(axis=1).reshape(-1, len(states)).mean(axis=1)
    mean_rates = rates.reshape(-1, len(states), 2).mean(axis=1)
    found = linprog(-objectives, -mean_rates.T, -scenario.min_rates, np.ones((1, len(objectives))), [1])
    return -found.fun if found.success else None


@pytest.mark.parametrize("objective", ["energy-efficiency", "sum-rate"])
@pytest.mark.parametrize("min_rate", [0, 6, 8, 9.5, [10, 5], 10.5])
def test_the_best_team_is_that_of_brute_force(min_rate, objective):
    scenario = TINY.replace(min_rate=min_rate, objective=objective)
    assert best_team(scenario).objective == pytest.approx(best_mixture_of_all_teams(scenario), rel=1e-7)


def test_limits_that_no_team_meets_are_refused():
    scenario = TINY.replace(min_rate=20)
    assert best_mixture_of_all_teams(scenario) is None
    with pytest.raises(ValueError, match="No team"):
        solvers.best_team_policy(scenario)


def test_the_default_task_has_the_team_that_an_independent_search_found():
    result = solvers.evaluate(ID, solvers.best_team_policy(ID))
    assert result.energy_efficiency >= 1.10856 and result.verdict == "met" and not result.advice
    assert best_team(DEFAULT).multipliers == pytest.approx([0.2024, 0.2404], abs=1e-4)
    assert (result.team_score, result.strict_score) == (pytest.approx(1), pytest.approx(0.057, abs=1e-3))
    assert result.rows()[0][0] == "Team score" and "would raise that to 1.1517" in str(result)


@pytest.mark.parametrize("fields", [{}, {"cells": 3}, {"users_per_cell": 2}, {"objective": "min-power", "min_rate": 5}])
def test_a_teams_metrics_are_those_of_a_sum_over_all_states(fields):
    scenario = TINY.replace(**fields)
    rng = np.random.default_rng(0)
    rules = rng.integers(3**scenario.users_per_cell, size=(2, scenario.cells, 2 ** scenario.cell_entries.shape[1]))
    result = solvers.evaluate(scenario, TeamPolicy(scenario, rules, np.array([0.3, 0.7])))
    teams = [TeamPolicy(scenario, each[None], np.ones(1)) for each in rules]
    plain = [solvers.evaluate(scenario, RulePolicy(scenario, team.act)) for team in teams]
    for field in ("objective_value", "energy_efficiency", "rates", "mean_power_mw"):
        assert getattr(result, field) == pytest.approx(0.3 * getattr(plain[0], field) + 0.7 * getattr(plain[1], field))


def test_a_cells_action_depends_only_on_its_observation_and_the_shared_seed():
    policy = solvers.best_team_policy(ID)
    rng = np.random.default_rng(0)
    seen = rng.integers(4, size=(2000, 4))
    levels = policy.act(seen, np.random.default_rng(1))
    for cell, entries in enumerate(DEFAULT.cell_entries):
        elsewhere = rng.integers(4, size=seen.shape)
        elsewhere[:, entries] = seen[:, entries]
        others = policy.act(elsewhere, np.random.default_rng(1))
        assert (others[:, cell] == levels[:, cell]).all() and (others[:, 1 - cell] != levels[:, 1 - cell]).any()
    assert (policy.act(seen, np.random.default_rng(2)) != levels).any()


def test_the_team_score_follows_its_definition():
    result = solvers.evaluate(ID, solvers.per_cell_policy(ID, lambda own: 14 - own[:, :1]))
    team = best_team(DEFAULT)
    model, states = link_model(DEFAULT), all_states(DEFAULT)

    def lagrangian(levels):
        rates = model.rates(states, np.tile(levels, (len(states), 1))).mean(axis=0)
        return rates @ model.weights[[0, 1], levels] + team.multipliers @ (rates - 9.5)

    zero = max(lagrangian(list(levels)) for levels in itertools.product(range(20), repeat=2))
    value = result.energy_efficiency - 2 * team.multipliers @ np.maximum(9.5 - result.rates, 0)
    assert result.verdict == "missed" and result.team_score == pytest.approx((value - zero) / (team.objective - zero))
    assert solvers.evaluate(ID, lambda seen: 14 - seen[:, [0, 2]]).team_score is None


def test_without_a_team_score_the_result_says_why_and_does_not_blame_the_levels():
    team = solvers.per_cell_policy(ID, lambda own: np.full((len(own), 1), 16))
    late = TASKS[ID].replace(initial_state=[0, 1, 2, 3], min_rate=8)
    with pytest.warns(Warning, match="another scenario"):
        result = solvers.evaluate(late, team)
    assert result.team_score is None and result.verdict == "met" and not result.advice
    assert "needs every link" in str(result) and "choice of levels" not in str(result)
    sampled = solvers.evaluate(gym.wrappers.vector.TransformAction(gym.make_vec(ID, 5), np.array), team, samples=1000)
    assert sampled.team_score is None and "needs an exact result" in str(sampled)


@pytest.mark.parametrize(
    "task", [QUEUE_ID, "MassiveMIMO-SevenCell-v0", DEFAULT.replace(link_states=100, power_levels=1024, doppler=0)]
)
def test_a_task_without_a_best_team_is_refused(task):
    with pytest.raises(ValueError, match="For this task, solvers has"):
        solvers.best_team_policy(task)


@pytest.mark.largest
@pytest.mark.parametrize("task", ["MassiveMIMO-ThreeCell-v0", "MassiveMIMO-TwoUser-v0"])
def test_the_larger_tasks_have_a_team_between_the_best_constant_and_the_optimum(task):
    result = solvers.evaluate(task, solvers.best_team_policy(task))
    constant = solvers.evaluate(task, solvers.best_constant_policy(task, feasible=True))
    assert result.verdict == "met" and result.team_score == pytest.approx(1)
    assert constant.energy_efficiency < result.energy_efficiency < result.optimal_energy_efficiency
