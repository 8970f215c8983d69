"""The search of one slot, against brute force and against slots that were solved elsewhere."""

import numpy as np
import plain_slots
import pytest
from support import INTERFERENCE_ID, NETWORKS, ROAMING_ID

import solvers
from massive_mimo_env import TASKS, Scenario, Task
from massive_mimo_env.simulation.model import link_model
from solvers.optimum.per_slot import optimum
from solvers.optimum.per_slot.solver import slot_solver
from solvers.optimum.sampling import some_observations


def random_network(seed, binned=False):
    """From weak interference to cross links as strong as the direct ones."""
    rng = np.random.default_rng(seed)
    cells, per_cell, levels = [
        (2, 1, 20),
        (2, 2, 9),
        (3, 2, 5),
        (5, 1, 7),
        (4, 2, 3),
        (1, 3, 8),
        (3, 1, 20),
        (2, 1, 1),
    ][seed % 8]
    cross = rng.uniform(-12, 0, (cells, cells, per_cell)) - rng.choice([0, 0, 10, 25])
    fields = {
        "gains_db": rng.uniform(-115, -75)
        + np.where(np.eye(cells)[..., None], 0, cross)
        + rng.uniform(-8, 8, (cells, per_cell)),
        "antennas": rng.choice([4, 16, 128]),
        "power_levels": levels,
        "circuit_power_mw": rng.choice([0.0, 1, 10]),
    }
    if binned:
        fields |= {"link_states": rng.choice([1, 2, 5]), "direct_law": str(rng.choice(["exponential", "gamma"]))}
    else:
        fields |= {"receiver": str(rng.choice(["zf", "mr"])), "pilot_power_mw": [None, 0.5, 100][rng.integers(3)]}
    multipliers = rng.choice([0, 0.1, 1, 30]) * rng.random(cells * per_cell)
    if seed % 5 > 2:
        fields |= {
            "objective": str(rng.choice(["sum-rate", "energy-efficiency"])),
            "power_off": levels > 1 and seed % 7 > 1,
        }
    return Task(Scenario(**fields), "fsmc" if binned else "block"), multipliers


@pytest.mark.parametrize("binned", [False, True])
def test_it_equals_brute_force(binned):
    for seed in range(60 if binned else 240):
        task, multipliers = random_network(seed, binned)
        scenario, policy = task.scenario, solvers.lagrangian_policy(task, multipliers)
        states, actions = (
            some_observations(task, 2 if binned else 5, np.random.default_rng(seed)),
            plain_slots.all_actions(scenario),
        )
        for state, levels in zip(states, policy.predict(states)[0], strict=True):
            tried = np.vstack([levels, actions])
            if binned:
                rates = link_model(scenario).rates(np.tile(state, (len(tried), 1)), tried)
            else:
                rates = plain_slots.rates(scenario, state, tried)
            values = plain_slots.lagrangian(scenario, rates, tried, multipliers)
            assert values[0] == pytest.approx(values.max(), rel=1e-9), seed
        assert policy.proved_share == 1


@pytest.mark.parametrize(
    "fields",
    [
        {"cells": 12},
        {"cells": 5, "power_levels": 8, "noise_dbm": -120},
        {"cells": 5, "power_levels": 8, "noise_dbm": -120, "objective": "energy-efficiency", "circuit_power_mw": 0.3},
        {"cells": 6, "power_levels": 5, "noise_dbm": -115, "power_off": False, "pilot_power_mw": 1},
    ],
    ids=str,
)
def test_under_strong_interference_it_equals_brute_force(fields):
    task = TASKS[INTERFERENCE_ID].replace(**fields)
    scenario = task.scenario
    actions = plain_slots.all_actions(scenario)
    rng = np.random.default_rng(0)
    for state in some_observations(task, 20, rng):
        multipliers = rng.choice([0, 1]) * rng.random(scenario.users)
        policy = solvers.lagrangian_policy(task, multipliers)
        tried = np.vstack([policy.predict(state)[0], actions])
        values = plain_slots.lagrangian(scenario, plain_slots.rates(scenario, state, tried), tried, multipliers)
        assert values[0] == pytest.approx(values.max(), rel=1e-9) and policy.proved_share == 1


@pytest.mark.parametrize("binned", [False, True])
def test_the_gap_of_an_unproved_slot_holds_the_optimum(binned):
    unproved = 0
    for seed in range(40 if binned else 120):
        task, multipliers = random_network(seed, binned)
        solver = slot_solver(task)
        states = some_observations(task, 4, np.random.default_rng(seed))
        best = solver.metrics(states, solver.best(states, multipliers, 10**6).levels).reward(multipliers)
        for boxes in (1, 3, 16):
            stopped = solver.best(states, multipliers, boxes)
            found = solver.metrics(states, stopped.levels).reward(multipliers)
            assert (best <= (found + stopped.gaps) * (1 + 1e-8)).all() and np.isfinite(stopped.gaps).all(), seed
            unproved += (found < best * (1 - 1e-6)).sum()
    assert unproved > 3


def test_an_unproved_binned_slot_beats_the_classical_methods():
    task = Task(
        Scenario(
            cells=5,
            users_per_cell=2,
            antennas=4,
            power_levels=4,
            min_power_mw=1,
            power_off=True,
            objective="sum-rate",
            path_loss_exponent=3.4,
        )
    )
    solver = slot_solver(task)
    states = some_observations(task, 30, np.random.default_rng(0))
    stopped = solver.best(states, np.zeros(10), 16)
    classical = solvers.fractional_programming_policy(task).act(states)
    assert stopped.unproved.any()
    assert solver.metrics(states, stopped.levels).objective.mean() > solver.metrics(states, classical).objective.mean()


def test_unproved_slots_raise_the_bound_and_the_ceiling(monkeypatch):
    task = TASKS[ROAMING_ID].replace(cells=3, users_per_cell=2, receiver="mr", antennas=8, min_rate=0)
    proved = solvers.estimate_optimum(task, 200, max_boxes=10**6)
    with pytest.warns(UserWarning, match="not proved"):
        stopped = solvers.estimate_optimum(task, 200, max_boxes=1)
    assert stopped.objective_value < proved.objective_value == proved.upper_bound < stopped.upper_bound

    monkeypatch.setattr(optimum, "effort_for", lambda *_: optimum.Effort(slots=200, boxes=1))
    result = solvers.evaluate(task, proved.policy, samples=200)
    assert 1 < result.score < result.score_ceiling and "No policy can score more than" in str(result)


@pytest.mark.parametrize("slot", NETWORKS["slots"], ids=lambda slot: str(slot["lagrangian"]))
def test_it_finds_the_reference_slots(slot):
    scenario, observation = Scenario(**slot["scenario"]), np.float32(slot["observation"])
    levels = solvers.lagrangian_policy(Task(scenario, "block"), slot["multipliers"]).predict(observation)[0]
    value = plain_slots.lagrangian(
        scenario, plain_slots.rates(scenario, observation, levels), levels, slot["multipliers"]
    )
    assert levels.tolist() == slot["best_action"] and value == pytest.approx(slot["lagrangian"], abs=1e-8)


@pytest.mark.parametrize(
    "task", [TASKS[ROAMING_ID].replace(receiver="mr"), TASKS["MassiveMIMO-SevenCell-v0"]], ids=["block", "binned"]
)
def test_a_slot_without_proof_is_counted_and_still_played_well(task):
    states, policy = (
        some_observations(task, 6, np.random.default_rng(0)),
        solvers.lagrangian_policy(task, 0.3, max_boxes=1),
    )
    with pytest.warns(UserWarning, match="not proved"):
        levels = policy.predict(states)[0]
    assert policy.slots == 6 and policy.proved_share < 0.5
    solver = solvers.optimum.per_slot.solver.slot_solver(task)
    own, *constants = (
        solver.metrics(states, each).reward(np.full(28, 0.3)) for each in (levels, *(0 * levels + n for n in range(20)))
    )
    assert (own > np.max(constants, axis=0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solvers.lagrangian_policy("MassiveMIMO-Queue-v0", 0), "no meaning with queues"),
        (lambda: solvers.lagrangian_policy(ROAMING_ID, [1, 2]), "multipliers=.*28"),
        (lambda: solvers.lagrangian_policy(ROAMING_ID, 0).predict(np.full(700, np.nan)), "log10 of each link"),
        (lambda: solvers.estimate_optimum(Scenario(cells=127, users_per_cell=5, roaming=True)), "stops at 512 users"),
        (lambda: solvers.solve(ROAMING_ID), "continuous gains.*estimate_optimum"),
        (lambda: solvers.solve("MassiveMIMO-SevenCell-v0"), "estimate_optimum"),
        (lambda: solvers.solve(TASKS[ROAMING_ID].replace(load=9)), "No method finds this task's optimum"),
        (lambda: solvers.ergodic_policy(Task(Scenario(), "block")), "needs links in bins"),
    ],
)
def test_refusals_name_the_way(call, message):
    with pytest.raises(ValueError, match=message):
        call()
