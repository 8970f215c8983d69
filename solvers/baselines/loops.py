"""The open and the closed loop: the formula of `loop_policy`, with tuned parameters.

The open loop has a P0 for each cell and no offsets, as an operator can configure it. Our closed loop adds a fixed,
tuned offset for each user. A real closed loop finds its offsets by feedback, in steps towards a target SINR.
"""

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.targets import Target, as_task
from solvers.baselines.closed_loop_tuning import tuned_closed_loop
from solvers.baselines.loop_policy import LoopPolicy, estimated_losses_db, fixed_losses_db, levels_dbm
from solvers.baselines.open_loop_tuning import ALPHAS, OpenLoopSearch
from solvers.optimum.suitability import suits
from solvers.policies.base import Policy

__all__ = [
    "ALPHAS",
    "LoopPolicy",
    "closed_loop_policy",
    "estimated_losses_db",
    "fixed_losses_db",
    "levels_dbm",
    "open_loop_policy",
]


@suits("The open loop", any_model=True)
def open_loop_policy(scenario: Target, p0_dbm: ArrayLike | None = None, alpha: float | None = None) -> Policy:
    """Open-loop power control: p in dBm is the cell's P0 + α·path loss, to the nearest level.

    The path loss is the large-scale one. Where users roam, and in a recording, it is estimated from the user's own
    observed gain. A parameter left out is tuned: the least worst miss of a limit wins, and then the best objective.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        p0_dbm: P0, as one number or one for each cell. With α = 1 it is the power at which a user is received.
        alpha: From 0 to 1. Tuning tries 0, and 0.4 to 1 in tenths.

    Returns:
        The policy. Its `parameters` have `alpha` and `p0_dbm`. Where the cells' P0 differ, `p0_dbm` is their mean, and
        each is given as `p0_dbm_cell_0` and so on.
    """
    task = as_task(scenario)
    scenario = task.scenario
    given_p0 = None
    if p0_dbm is not None:
        given_p0 = np.full(scenario.cells, checks.one_or_each("p0_dbm", p0_dbm, scenario.cells, "cell", -400, 400))
    alphas = ALPHAS if alpha is None else (checks.real("alpha", alpha, 0, 1),)
    search = OpenLoopSearch(task)
    setting = search.best_setting(alphas) if given_p0 is None else search.best_alpha(given_p0, alphas)
    policy = search.policy_of(setting).simplified()
    cell_p0_dbm = setting.cell_p0_dbm.tolist()
    policy.parameters = {"p0_dbm": cell_p0_dbm[0], "alpha": setting.alpha}
    if len(set(cell_p0_dbm)) > 1:
        policy.parameters["p0_dbm"] = float(np.mean(cell_p0_dbm))
        policy.parameters |= {f"p0_dbm_cell_{cell}": p0 for cell, p0 in enumerate(cell_p0_dbm)}
    return policy


@suits("The closed loop", any_model=True)
def closed_loop_policy(scenario: Target) -> Policy:
    """The open loop with a tuned offset for each user, at which that user just meets its own limits.

    It has no feedback, and stands for a real closed loop that has settled. That keeps stepping up and down around its
    target. So a power between two levels alternates between them at random, and no user wastes the rest of a step. A
    user without a limit keeps the tuned open loop's power.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.

    Returns:
        The policy. Its `parameters` have α, and each user's P0 with its offset.
    """
    task = as_task(scenario)
    if not task.scenario.constrained:
        return open_loop_policy(task)
    tuned = tuned_closed_loop(task)
    policy = tuned.simplified()
    policy.parameters = {"alpha": tuned.alpha} | {f"p0_dbm_{user}": float(p0) for user, p0 in enumerate(tuned.p0_dbm)}
    return policy
