"""The benchmarks run and their peers agree with us. No time is asserted."""

import subprocess
import sys

import numpy as np
import pytest
from dense import Dense
from recordings import made_up
from support import ROOT, queued, read_csv, reference

import solvers
from massive_mimo_env import RecordedGains, Scenario, Task
from solvers.optimum.per_slot.optimum import tuning_observations
from solvers.optimum.per_slot.solver import slot_solver


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def test_the_peers_solve_the_same_problems(scripts):
    import peers

    scenario = reference("three-cells-small").replace(power_levels=3, min_rate=6)
    assert peers.linear_program(scenario)("highs-ipm") == pytest.approx(solvers.solve(scenario).energy_efficiency)
    scenario = queued().replace(link_states=1)
    assert peers.queue_program(scenario)("highs-ipm") == pytest.approx(solvers.solve(scenario).energy_efficiency)
    scenario, prices = reference("two-users-small"), np.array([0.1, 0.2, 0.3, 0.4])
    dense, states = Dense(scenario.replace(link_states=1)), np.array([0])
    best = (dense.efficiency + dense.rates @ prices).max(axis=1)
    assert peers.brute_force(dense.scenario, prices)(states) == pytest.approx(best)


def test_bisection_finds_nearly_the_same_lowest_rate(scripts):
    import peers

    signal, interference, _ = made_up(samples=1, users=5)
    scenario = Scenario(recorded_gains=RecordedGains(signal, interference), objective="max-min", power_levels=1024)
    theirs = peers.max_min_by_bisection(signal[0], interference[0], scenario.powers_mw, 1e-4)
    assert 0 < theirs + 1e-4 - solvers.solve(scenario).objective_value < 0.015


def test_scip_finds_the_same_slot(scripts):
    import peers

    solver, prices = slot_solver(Task(Scenario(roaming=True))), np.full(2, 0.1)
    (state,) = tuning_observations(solver, 1)
    theirs = peers.slot_program(solver.scenario, solver.model.mean_gains(state), prices)(120)
    assert theirs.tolist() == solver.best(state[None], prices, 1000).levels[0].tolist()


@pytest.mark.slow
def test_the_speed_benchmark_checks_answers(scripts):
    import speed

    assert speed._their_values("sparse", "value_iteration") == pytest.approx(speed._our_values(), abs=speed.EPSILON)
    with pytest.raises(SystemExit, match="differ by"):
        speed.agree("They", 1.0, 1.1, 0.01)


@pytest.mark.slow
def test_the_extra_figures_are_drawn(tmp_path):
    names = ["trade_off", "convergence", "real_antennas"]
    command = [sys.executable, ROOT / "benchmarks" / "paper_figures.py", "--quick", "--out", tmp_path, *names]
    subprocess.run(command, check=True, capture_output=True)
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in names)
    exact = [row for row in read_csv(tmp_path / "trade_off.csv") if row["policy"] == "exact"]
    stored = {row["min_rate"]: row for row in read_csv(ROOT / "docs/figures/trade_off.csv") if row["policy"] == "exact"}
    assert len(exact) == 3
    for row in exact:
        assert float(row["energy_efficiency"]) == pytest.approx(float(stored[row["min_rate"]]["energy_efficiency"]))
