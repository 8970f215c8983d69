"""The yardstick of a per-cell policy: the best known team, since no team can see what the optimum sees.

    team score = (objective − Σ_i 2·price_i·max(0, c_i) − V(best constant)) / (the team's objective − V(best constant))

It is the strict score, with the best team in place of the optimum, and the team's multipliers as the prices.
"""

import dataclasses

import numpy as np

from massive_mimo_env import Task
from solvers.optimum.score_reference import NO_PRICE, miss_prices, misses_without_price
from solvers.optimum.solution import CERTIFIED_GAP
from solvers.optimum.suitability import STATEMENTS
from solvers.optimum.tabular.team import best_team, best_team_policy
from solvers.scoring.result import Evaluation
from solvers.scoring.verdict import MISSED

_NEEDS_EVERY_LINK = "A score of 1 needs every link, and a cell sees only its own."


def with_team_score(result: Evaluation, task: Task) -> Evaluation:
    """The result of a per-cell policy. It gets advice only on a missed limit, since no team can close the whole gap."""
    result = dataclasses.replace(result, is_per_cell=True)
    if result.score is None:
        return result
    team_score, sentence = _team_score(result, task)
    return dataclasses.replace(
        result,
        team_score=team_score,
        notes=(*result.notes, f"{_NEEDS_EVERY_LINK} {sentence}"),
        advice=result.advice if result.verdict == MISSED else (),
    )


def _team_score(result: Evaluation, task: Task) -> tuple[float | None, str]:
    """The team score, and a sentence on what it means or on why there is none."""
    scenario = task.scenario
    if not STATEMENTS[best_team_policy.__name__].holds_for(task):
        return None, "No team score: no best team is known for such a task."
    if not result.exact:
        return None, "No team score: it needs an exact result."
    team = best_team(scenario)
    if team is None:
        return None, "No team score: no team was found that meets the limits."
    span = team.objective - team.constant_value
    if span <= CERTIFIED_GAP * abs(team.objective):
        return None, "No team score: constant powers are as good as the best known team."
    costs = scenario.min_rates - result.rates
    if misses_without_price(scenario, team.multipliers, costs):
        return None, f"No team score: {NO_PRICE}."
    penalty = 2 * miss_prices(scenario, team.multipliers) @ np.maximum(costs, 0)
    team_score = float(result.objective_value - penalty - team.constant_value) / span
    return team_score, (
        f"The team score is against the best known team, whose {task.objective.short_name} is {team.objective:.5g}. "
        f"Seeing every link would raise that to {result.optimal_objective_value:.5g}."
    )
