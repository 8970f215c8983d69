"""Every sampled value that sets the scale of scores has settled, and has seen enough packets."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
from support import TRAFFIC_ID

import solvers
from massive_mimo_env import TASKS, Scenario, Task
from solvers.optimum.large_queues import method
from solvers.optimum.score_reference import Scorer
from solvers.scoring.evaluation import evaluate_with

LONG_BUFFER = Task(
    Scenario(drop_seed=19, power_levels=10, load=9.5, packet_size=9.5, buffer_packets=63, max_delay_slots=8), "block"
)
RARE_PACKETS = Task(
    Scenario(
        drop_seed=19, power_levels=4, buffer_packets=4, load=[0.05, 0.1], packet_size=[12, 14], max_delay_slots=1.3
    ),
    "block",
)
RARE_OPTIMUM = 0.0095217

pytestmark = pytest.mark.usefixtures("shared_optima")


def scores_one(task, widest=0.1):
    result = solvers.evaluate(task, solvers.adp_policy(task))
    return abs(result.score - 1) < np.ptp(result.score_interval) < widest


@pytest.mark.slow
def test_the_reference_scores_1_with_a_long_buffer():
    assert scores_one(LONG_BUFFER)
    assert method.score_reference(LONG_BUFFER).value == pytest.approx(1.346, abs=0.006)


def reference_ends_on_its_limits(buffer_packets, load, packet_size):
    """Returns whether there is a strict score."""
    fields = {"buffer_packets": buffer_packets, "load": load, "packet_size": packet_size, "power_levels": 6}
    task = LONG_BUFFER.replace(**fields, max_delay_slots=max(2.5, buffer_packets / 6))
    result = solvers.evaluate(task, solvers.adp_policy(task))
    if result.score is None:  # light loads leave little to gain, and the longest buffer near capacity mixes too slowly
        is_slowest = (buffer_packets, load) == (63, 9.5)
        assert ("did not settle" if is_slowest else "a constant power is as good as the reference") in str(result)
        return False
    assert abs(result.score - 1) < np.ptp(result.score_interval) < 0.5
    if result.strict_score is None:
        assert "No strict score" in str(result)
        return False
    assert result.strict_score > 0.97 - np.ptp(result.strict_score_interval)
    return True


@pytest.mark.slow
@pytest.mark.parametrize("case", [(40, 2, 6), (15, 8, 3), (40, 9.5, 6)])
def test_the_reference_ends_on_its_limits_under_light_and_heavy_loads(case):
    assert reference_ends_on_its_limits(*case)


@pytest.mark.largest
@pytest.mark.parametrize("case", list(itertools.product([5, 15, 40, 63], [2, 6, 8, 9.5], [3, 6, 9.5])))
def test_the_reference_scores_1_on_all_of_those(case):
    # In the first, a constant power is as good as the reference. In the second, the queues do not settle.
    assert reference_ends_on_its_limits(*case) == (case not in [(15, 2, 6), (63, 9.5, 6)])


def test_a_reference_that_is_off_its_limits_gives_no_strict_score():
    registered = method.score_reference(TASKS[TRAFFIC_ID])
    metrics = registered.bracket.metrics
    errors = np.zeros(len(registered.multipliers))

    def result_with(queues):
        bracket = replace(registered.bracket, metrics=replace(metrics, queues=queues), cost_errors=errors + 0.05)
        scorer = Scorer.of(replace(registered, bracket=bracket, defines_task=False))
        return evaluate_with(TRAFFIC_ID, registered.policy(), scorer, samples=2000)

    assert result_with(metrics.queues).strict_score is not None
    for factor, words in ((0.5, "User 22 pays for more than its delay limit"), (1.2, "User 22 misses its delay")):
        result = result_with(metrics.queues * np.where(np.arange(28) == 22, factor, 1))
        assert result.score is not None and result.strict_score is None and words in str(result)


@pytest.mark.slow
def test_a_reference_that_has_not_settled_sets_no_scale(monkeypatch):
    monkeypatch.setattr("solvers.optimum.settling.MOST_SLOTS", 1000)
    monkeypatch.setenv("MASSIVE_MIMO_NO_CACHE", "1")
    task = LONG_BUFFER.replace(power_levels=9)
    assert "did not settle" in method.score_reference.__wrapped__(task).why_no_score
    found = solvers.estimate_optimum(task, 240, multipliers=[0, 0, 0.001, 0.001])
    assert found.score_ceiling is None and "did not settle" in " ".join(found.notes)


@pytest.mark.slow
def test_too_few_arrivals_give_no_interval_until_the_advice_is_followed():
    few = solvers.estimate_optimum(RARE_PACKETS, 240)
    assert few.upper_bound_interval is None and few.score_ceiling is None
    advised = int(re.search(r"pass samples=(\d+)", " ".join(few.notes))[1])
    enough = solvers.estimate_optimum(RARE_PACKETS, advised, multipliers=few.multipliers)
    assert enough.upper_bound + np.ptp(enough.upper_bound_interval) > RARE_OPTIMUM

    short = solvers.evaluate(RARE_PACKETS, few, samples=2000)
    advised = int(re.search(r"too few packets arrived. Pass samples=(\d+)", str(short))[1])
    assert short.delay_intervals is None and solvers.evaluate(RARE_PACKETS, few, samples=advised).confidence_interval
