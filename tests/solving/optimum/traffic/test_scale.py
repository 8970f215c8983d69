"""Every sampled value that sets the scale of scores has settled, and has seen enough packets."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import solvers
from massive_mimo_env import Scenario, Task
from solvers.optimum.traffic import method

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


def reference_scores_one(buffer_packets, load, packet_size):
    fields = {"buffer_packets": buffer_packets, "load": load, "packet_size": packet_size, "power_levels": 6}
    assert scores_one(
        LONG_BUFFER.replace(**fields, max_delay_slots=max(2.5, buffer_packets / 6)), widest=0.5
    )  # light loads leave little to gain


QUEUES = given(st.sampled_from([5, 15, 40, 63]), st.sampled_from([2, 6, 8, 9.5]), st.sampled_from([3, 6, 9.5]))


@pytest.mark.slow
@settings(max_examples=3)
@QUEUES
def test_the_reference_scores_1_over_buffers_loads_and_packet_sizes(buffer_packets, load, packet_size):
    reference_scores_one(buffer_packets, load, packet_size)


@pytest.mark.largest
@settings(max_examples=48)
@QUEUES
def test_the_reference_scores_1_on_all_of_those(buffer_packets, load, packet_size):
    reference_scores_one(buffer_packets, load, packet_size)


@pytest.mark.slow
def test_a_reference_that_has_not_settled_sets_no_scale(monkeypatch):
    monkeypatch.setattr("solvers.utils.settling.MOST_SLOTS", 1000)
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
