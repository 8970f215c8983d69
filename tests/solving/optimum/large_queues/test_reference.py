"""The reference policy meets its limits, scores rest on it honestly, and the registered task keeps its values."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from dense_traffic import DenseTraffic, random_network
from support import ID, SMALL_TRAFFIC, TRAFFIC_ID, read_csv

import solvers
from massive_mimo_env import TASKS, Scenario, Task, read_gain_map, write_example_site
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.large_queues import method
from solvers.optimum.large_queues.bracket import measure
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.sampling import sample_links
from solvers.study import Study, run_study

pytestmark = pytest.mark.usefixtures("shared_optima")
TRAFFIC = TASKS[TRAFFIC_ID]
# From a separate plain implementation: each Lagrangian value, and its standard error.
INDEPENDENT = {"reference": (9.398, 0.001), "constant": (8.747, 0.004), "bound": (9.490, 0.002)}


def test_the_registered_task_is_as_specified_and_its_values_are_pinned():
    scenario, urban = TRAFFIC.scenario, TASKS["MassiveMIMO-Urban-v0"].scenario
    traffic = {"load": scenario.load, "packet_size": scenario.load, "max_delay_slots": 4}
    assert scenario == urban.replace(roaming=False, drop_seed=29, min_rate=0, **traffic)
    gains = TRAFFIC.model.mean_gains(sample_links(TRAFFIC, 2000, np.random.default_rng(0)))
    rates = np.log2(1 + 5 * gains[..., 0] / (1 + 5 * gains[..., 1:].sum(axis=-1))).mean(axis=0)
    assert scenario.loads == pytest.approx(0.88 * rates, abs=0.06)
    bracket = method.stored_bracket(TRAFFIC)
    assert (bracket.reference.value, bracket.constant.value) == (9.39761, 8.74609)
    for name in ("reference", "constant"):
        assert getattr(bracket, name).value == pytest.approx(INDEPENDENT[name][0], abs=3 * INDEPENDENT[name][1])
    assert bracket.reference.value < bracket.bound.value < INDEPENDENT["bound"][0]
    assert (
        bracket.fit.multipliers[28:].min() > 0
        and bracket.fit.multipliers.tolist() == gym.make(TRAFFIC_ID).unwrapped.multipliers.tolist()
    )


@pytest.mark.slow
def test_the_reference_scores_1_and_is_never_called_optimal():
    result = solvers.evaluate(TRAFFIC_ID, solvers.adp_policy(TRAFFIC_ID))
    assert result.score == pytest.approx(1, abs=0.005) and np.ptp(result.score_interval) < 0.02
    assert 1 < result.score_ceiling < 1.15 and result.verdict != "missed"
    assert result.optimal_energy_efficiency is None and result.reference_delays_slots == pytest.approx(
        [4] * 28, rel=0.01
    )
    assert "optimum" not in str(result) and "not optimal" in str(result) and "Highest possible score" in str(result)


@pytest.mark.largest
def test_the_stored_values_hold_on_new_slots():
    scenario, stored = TRAFFIC.scenario, method.stored_bracket(TRAFFIC)
    records, _ = measure(TRAFFIC, solvers.adp_policy(TRAFFIC), np.random.default_rng(1), 8000)
    metrics = stored.fit.metrics(scenario, QueueCounts.total([record.counts for record in records]))
    assert metrics.delays_slots(scenario) == pytest.approx([4] * 28, rel=0.01)
    found = solvers.estimate_optimum(TRAFFIC, seed=1)
    assert found.lagrangian == pytest.approx(stored.reference.value, abs=0.002)
    assert found.upper_bound == pytest.approx(INDEPENDENT["bound"][0], abs=0.008) and found.score_ceiling < 1.15


@pytest.mark.slow
@pytest.mark.parametrize(("min_rate", "max_delay_slots"), [(2.96, None), (2.9, 2.5)])
def test_a_site_gets_a_policy_that_just_meets_rates_or_delays(min_rate, max_delay_slots, tmp_path):
    write_example_site(tmp_path / "site.csv", 200)
    site = read_gain_map(tmp_path / "site.csv", columns=["harbour", "market"])
    scenario = Scenario(
        gain_map=site,
        antennas=8,
        drop_seed=2,
        load=3,
        packet_size=3,
        buffer_packets=7,
        min_rate=min_rate,
        max_delay_slots=max_delay_slots,
    )
    task = Task(scenario, "block")
    found = solvers.estimate_optimum(task, 1000)
    result = plain_means(task, found.policy, found.multipliers)
    assert found.rates == pytest.approx(result["rates"], rel=0.01) and found.rates.min() > 0.997 * min_rate
    assert found.delays_slots == pytest.approx(3 * result["queues"] / result["rates"], rel=0.02)
    assert found.losses == pytest.approx(result["dropped"], abs=0.002)
    assert found.energy_efficiency == pytest.approx(result["energy_efficiency"], rel=0.01)
    assert (
        found.rates == pytest.approx([2.96] * 2, rel=0.003)
        if max_delay_slots is None
        else found.delays_slots == pytest.approx([2.5] * 2, rel=0.02)
    )
    assert found.upper_bound_interval[1] > found.lagrangian_interval[0] and not found.optimal
    assert json.dumps(found.to_dict()) and pickle.loads(pickle.dumps(found)).notes == found.notes


def plain_means(task, policy, multipliers, envs=200, steps=1200):
    """The means of a vector env's reward and info, after a warm-up."""
    env = gym.make_vec(
        ID, envs, scenario=task.scenario, channel=task.channel, multipliers=multipliers, max_episode_steps=None
    )
    observations, _ = env.reset(seed=0)
    rows = []
    for _ in range(steps):
        observations, reward, _, _, info = env.step(policy.act(observations))
        rows.append({name: values.mean(axis=0) for name, values in {**info, "reward": reward}.items()})
    return {name: np.mean([row[name] for row in rows[200:]], axis=0) for name in rows[0]}


@pytest.mark.slow
def test_score_intervals_hold_the_exact_score(restored_channels):
    task, _ = random_network(0)
    reference = required_score_reference(task)
    dense, policy = DenseTraffic(task, reference.multipliers), solvers.myopic_policy(task)
    truth = (dense.value(policy) - dense.best_constant()) / (dense.value(reference.policy()) - dense.best_constant())
    results = [solvers.evaluate(task, policy, samples=30_000, seed=seed) for seed in range(12)]
    assert sum(low <= truth <= high for low, high in (result.score_interval for result in results)) >= 10


@pytest.mark.largest
def test_a_scorecard_scores_a_policy_with_memory_as_its_plain_reward_does():
    reference = required_score_reference(SMALL_TRAFFIC)

    class Late:
        """It acts on the previous observation."""

        previous = None

        def act(self, observations):
            seen, self.previous = observations if self.previous is None else self.previous, observations
            return policy.act(seen)

    policy = reference.policy()
    card = solvers.Scorecard(gym.make_vec(TRAFFIC_ID, 60, scenario=SMALL_TRAFFIC.scenario, multipliers=0))
    observations, late = card.reset(seed=1)[0], Late()
    for _ in range(1000):
        observations, *_ = card.step(late.act(observations))
    value = plain_means(SMALL_TRAFFIC, Late(), reference.multipliers, envs=300)["reward"]
    plain_score = (value - reference.constant_value) / reference.span
    assert card.result().score == pytest.approx(plain_score, abs=0.04) and plain_score < 0.8
    assert card.result().score_ceiling == reference.ceiling > 1


@pytest.mark.slow
def test_limits_that_cannot_be_met_name_their_users():
    task = SMALL_TRAFFIC.replace(load=[*SMALL_TRAFFIC.scenario.load[:3], 40])
    with pytest.raises(solvers.InfeasibleError, match=r"No policy meets the limits.* 3 \(rate .*lower load") as refusal:
        solvers.estimate_optimum(task)
    assert 3 in refusal.value.users and 3 in pickle.loads(pickle.dumps(refusal.value)).users


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"roaming": True}, "one fixed drop"),
        ({"buffer_packets": 64}, "stops at"),
        ({"channel": "fsmc", "pilot_power_mw": None}, 'channel="block"'),
    ],
)
def test_a_task_without_a_reference_says_why_it_has_no_score(changes, reason):
    task = SMALL_TRAFFIC.replace(**changes)
    result = solvers.evaluate(task, solvers.full_power_policy(task), samples=2000)
    assert result.score is None and result.score_ceiling is None and reason in result.notes[-1]
    with pytest.raises(ValueError, match=reason):
        solvers.estimate_optimum(task)


@pytest.mark.slow
def test_a_study_and_the_command_say_what_1_means(cli, tmp_path):
    SMALL_TRAFFIC.scenario.to_toml("small.toml")
    report = run_study(Study("small.toml", agents=[], references=["adp", "best-constant"]), "out")
    rows = {row["policy"]: row for row in read_csv(tmp_path / "out" / "results.csv")}
    for name, score in {"adp": 1, "best-constant": 0}.items():
        assert float(rows[name]["score"]) == pytest.approx(score, abs=0.04) and float(rows[name]["score_ceiling"]) > 1
    assert "that of the reference policy" in report.markdown() and "The optimum scores 1" not in report.legend
    output = cli("evaluate", "adp", "--scenario", "small.toml", "--samples", 30_000)[1]
    assert "Reference" in output and "Optimum" not in output and "No policy can score more than" in output
    output = cli("solve", "--sampled", "--scenario", "small.toml", "--samples", 500)[1]
    assert "Upper bound" in output and "The optimum is not known" in output
