"""The benchmark's statistics, against rliable's and against simulation."""

import json

import numpy as np
import pytest
from support import DATA

from solvers.benchmark.statistics import Scores, aggregate, improvement, profile

RLIABLE = json.loads((DATA / "reference_rliable.json").read_text())["cases"]


def scores(rows, trained=True):
    return Scores({f"task {index}": np.array(row, float) for index, row in enumerate(rows)}, trained)


@pytest.mark.parametrize("case", RLIABLE)
def test_they_are_those_of_rliable(case):
    """The intervals differ by the luck of the resamples. A share moves in steps of one run."""
    own, others = scores(case["scores"]), scores(case["others"])
    assert aggregate(own).value == pytest.approx(case["aggregate"], abs=1e-12)
    assert aggregate(own).interval == pytest.approx(case["aggregate_interval"], abs=0.004)
    assert improvement(own, others).value == pytest.approx(case["improvement"], abs=1e-12)
    assert improvement(own, others).interval == pytest.approx(case["improvement_interval"], abs=0.015)
    shares, *ends = profile(own, np.array(case["thresholds"]))
    assert shares == pytest.approx(case["profile"], abs=1e-12)
    assert np.array(ends) == pytest.approx(np.array(case["profile_interval"]), abs=1.01 / np.size(case["scores"]))


def test_a_baseline_counts_as_an_agent_whose_seeds_agree():
    baseline = scores([[0.1], [0.5], [1.0]], trained=False)
    assert aggregate(baseline).value == aggregate(scores([[0.1] * 5, [0.5] * 5, [1.0] * 5])).value
    assert aggregate(baseline).interval is None


def test_few_seeds_give_no_interval_and_tasks_weigh_the_same():
    uneven = scores([[0.0], [1.0, 1.0, 1.0]])
    assert (aggregate(uneven).value, aggregate(uneven).interval) == (0.5, None)
    assert improvement(uneven, scores([[0.0] * 5, [0.5] * 5])).interval is None


def test_improvement_is_on_the_tasks_that_both_have():
    both = scores([[1.0] * 5, [0.0] * 5])
    assert improvement(both, scores([[0.5]], trained=False)).value == 1
    assert improvement(both, Scores({"another": np.ones(5)})) is None
