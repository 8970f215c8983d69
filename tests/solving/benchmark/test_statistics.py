"""The benchmark's statistics, against rliable's and against simulation."""

import json

import numpy as np
import pytest
from scipy import stats
from support import DATA

from solvers.benchmark.statistics import Scores, aggregate, improvement, profile

RLIABLE = json.loads((DATA / "reference_rliable.json").read_text())["cases"]


def scores(rows, trained=True):
    return Scores({f"task {index}": np.array(row, float) for index, row in enumerate(rows)}, trained)


@pytest.mark.parametrize("case", RLIABLE)
def test_the_values_are_those_of_rliable_and_the_intervals_are_wider(case):
    """Its percentile bootstrap holds the truth too seldom at so few seeds."""
    own, others = scores(case["scores"]), scores(case["others"])
    for estimate, name in ((aggregate(own), "aggregate"), (improvement(own, others), "improvement")):
        assert estimate.value == pytest.approx(case[name], abs=1e-12)
        assert np.ptp(estimate.interval) > np.ptp(case[f"{name}_interval"])
    shares, low, high = profile(own, np.array(case["thresholds"]))
    assert shares == pytest.approx(case["profile"], abs=1e-12)
    runs = np.size(case["scores"])
    exact = [stats.binomtest(round(share * runs), runs).proportion_ci() for share in shares]
    assert np.column_stack([low, high]) == pytest.approx(np.array(exact), abs=1e-9)


def test_at_five_seeds_the_aggregates_interval_holds_the_truth():
    """The percentile bootstrap holds it in about 86% of such trials."""
    rng = np.random.default_rng(0)
    means, spreads = np.array([[0.87], [0.9], [0.96]]), np.array([[0.03], [0.02], [0.01]])
    truth = stats.trim_mean(rng.normal(means, spreads, (3, 10**5)).ravel(), 0.25)
    intervals = [aggregate(scores(rng.normal(means, spreads, (3, 5)))).interval for _ in range(200)]
    assert np.mean([low <= truth <= high for low, high in intervals]) >= 0.93


def test_a_method_that_wins_every_pair_is_not_certain_to_win():
    assert improvement(scores([[1.0] * 5]), scores([[0.0] * 5])).interval == pytest.approx((0.025 ** (1 / 5), 1))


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
