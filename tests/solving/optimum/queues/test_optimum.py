"""The optimum with queues, against independent answers."""

import numpy as np
import pytest
from dense_queues import DenseQueues
from support import QUEUE_CASES, QUEUE_ID, queued, read_csv

import solvers
from massive_mimo_env import TASKS, Scenario
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.tasks import scoring_multipliers


@pytest.mark.parametrize("name", ["one-user", "two-users", "no-delay-limit"])
def test_it_equals_the_reference_values(name):
    found = solvers.solve(queued(name))
    assert found.converged and found.feasible
    for field, value in QUEUE_CASES[name]["optimum"].items():
        assert getattr(found, field) == pytest.approx(value, rel=1e-3 if field == "multipliers" else 1e-6, abs=1e-9)


@pytest.mark.slow
def test_the_registered_task_is_pinned_and_all_its_limits_bind():
    scenario, expected = queued(QUEUE_ID), QUEUE_CASES[QUEUE_ID]["optimum"]
    found = solvers.solve(scenario)
    assert TASKS[QUEUE_ID].scenario == scenario and found.converged
    for field in ("energy_efficiency", "rates", "delays_slots"):
        assert getattr(found, field) == pytest.approx(expected[field], rel=1e-7)
    assert found.multipliers == pytest.approx(expected["multipliers"], rel=0.01)
    assert found.multipliers == pytest.approx(scoring_multipliers(scenario), rel=0.005)
    with pytest.raises(ValueError, match=r"No constant power meets min_rate=7\.96 with max_delay_slots=2\.5"):
        solvers.best_constant_policy(scenario, feasible=True)


def random_case(seed):
    """Its limits lie between what the unconstrained optimum and full power give, or a little beyond."""
    rng = np.random.default_rng(seed)
    cells, users, bins, levels, room = [
        (1, 1, 3, 6, 7),
        (2, 1, 1, 4, 4),
        (1, 2, 2, 3, 3),
        (3, 1, 1, 2, 2),
        (2, 1, 2, 2, 2),
    ][seed % 5]
    scenario = Scenario(
        cells=cells,
        users_per_cell=users,
        link_states=bins,
        power_levels=levels,
        buffer_packets=room,
        gains_db=-116 + 10 * np.eye(cells)[..., None] + 3 * rng.normal(size=(cells, cells, users)),
        min_power_mw=0.3,
        max_power_mw=40,
        doppler=rng.choice([0.002, 0.05]),
        packet_size=rng.uniform(2.5, 5),
        load=rng.uniform(2, 6, cells * users),
    )
    lazy, eager = solvers.solve(scenario), solvers.evaluate(scenario, solvers.full_power_policy(scenario))
    rate, delay = (
        getattr(lazy, name) + rng.uniform(-0.2, 1.2) * (getattr(eager, name) - getattr(lazy, name))
        for name in ("rates", "delays_slots")
    )
    return scenario.replace(min_rate=rate.clip(0, scenario.loads), max_delay_slots=delay.clip(1) if seed % 3 else None)


@pytest.mark.parametrize("seed", range(30))
def test_it_equals_a_dense_linear_program(seed):
    scenario = random_case(seed)
    dense = DenseQueues(scenario)
    best = dense.optimum(scenario.min_rate, scenario.max_delay_slots)
    if best is None:
        with pytest.raises(solvers.InfeasibleError):
            solvers.solve(scenario)
        return
    found = solvers.solve(scenario)
    assert found.converged and found.energy_efficiency == pytest.approx(best, rel=1e-6)
    assert found.upper_bound >= best * (1 - 1e-8)
    assert found.figures[: -scenario.users] == pytest.approx(dense.long_run(dense.chances(found.policy)), rel=1e-8)


@pytest.mark.parametrize("arrivals", [0.3, 0.9])
def test_one_packet_a_slot_has_the_delay_of_the_m_d_1_queue(arrivals):
    radio = Scenario(cells=1, link_states=1, power_levels=1)
    rate = link_model(radio).rates(np.array([0]), np.array([0]))[0]
    found = solvers.solve(radio.replace(packet_size=rate, load=arrivals * rate, buffer_packets=200))
    assert found.delays_slots == pytest.approx([(2 - arrivals) / (2 * (1 - arrivals))], rel=1e-7)


@pytest.mark.parametrize(
    "limits", [{"max_delay_slots": 1.05}, {"min_rate": 5.9}, {"min_rate": 6, "max_delay_slots": 1}]
)
def test_limits_that_cannot_be_met_say_what_can(limits):
    scenario = queued().replace(link_states=1, power_levels=3, buffer_packets=3, **{"min_rate": 5, **limits})
    with pytest.raises(
        solvers.InfeasibleError, match=r"cannot be met.*(lower min_rate|raise max_delay_slots)"
    ) as caught:
        solvers.solve(scenario)
    dense, error = DenseQueues(scenario), caught.value
    if "or raise" in str(error) or error.lowest_delay is None:
        edge = [dense.optimum(error.highest_rate + step, scenario.max_delay_slots) for step in (-1e-4, 1e-4)]
    elif "and raise" in str(error):
        edge = [dense.optimum(error.highest_rate + step, None) for step in (-1e-4, 1e-4)]
    else:
        edge = [dense.optimum(scenario.min_rate, error.lowest_delay + step) for step in (1e-4, -1e-4)]
    assert edge[0] is not None and edge[1] is None


def test_the_policy_saves_loads_exports_and_is_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "0")
    monkeypatch.setenv("MASSIVE_MIMO_CACHE_DIR", str(tmp_path))
    found = solvers.solve(queued())
    monkeypatch.setattr("solvers.optimum.queues.optimum.solve", None)
    assert solvers.solve(queued()).to_dict() == found.to_dict()
    found.policy.save(tmp_path / "policy.npz")
    result = solvers.evaluate(queued(), solvers.TablePolicy.load(tmp_path / "policy.npz"))
    assert result.exact and result.feasible and result.score == pytest.approx(1, abs=1e-5)
    found.policy.to_csv(tmp_path / "policy.csv")
    for row in read_csv(tmp_path / "policy.csv"):
        state = [int(value) for name, value in row.items() if name.startswith(("bin", "queue"))]
        if row["probability"] == "1.0":
            assert found.predict(state)[0].tolist() == [int(row["level_u0"]), int(row["level_u1"])]


@pytest.mark.parametrize("changes", [{"buffer_packets": 10**6}, {"cells": 3}, {"cells": 7, "users_per_cell": 4}])
def test_an_oversized_problem_is_refused(changes):
    with pytest.raises(solvers.TooLargeError, match=r"queue states.*reduce buffer_packets"):
        solvers.solve(TASKS[QUEUE_ID].scenario.replace(**changes))


@pytest.mark.parametrize(
    "function",
    [
        solvers.value_iteration,
        solvers.ergodic_policy,
        solvers.best_response_policy,
        solvers.fractional_power_policy,
        lambda scenario: solvers.lagrangian_values(scenario, 0),
    ],
)
def test_what_has_no_meaning_with_queues_says_so(function):
    with pytest.raises(ValueError, match=r"no meaning with queues.*load=6"):
        function(queued())
