"""How often each kind of 95% interval holds the truth, in the cases that are hardest for it. It fails below 93%.

Run it with `make coverage`, or name some cases: python benchmarks/interval_coverage.py --seeds 20 "slow fading".
"""

import argparse
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from scipy import stats

import solvers
from massive_mimo_env import TASKS, Scenario, Task, scoring_multipliers
from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.benchmark import SEEDS, statistics
from solvers.optimum.dispatch import required_score_reference
from solvers.optimum.large_queues.bound import Relaxation
from solvers.optimum.large_queues.bracket import reference_fit
from solvers.optimum.large_queues.fitting import Fit
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.score_reference import Scorer
from solvers.reports.statistics import Estimate
from solvers.scoring.evaluation import evaluate_with
from solvers.site import savings

ONE_USER = Scenario(cells=1, drop_seed=19, power_levels=6)
LONG_BUFFER = ONE_USER.replace(load=11, buffer_packets=500, max_delay_slots=100)
BUSY = ONE_USER.replace(load=11, buffer_packets=50, max_delay_slots=20)
SLOW_LINK = ONE_USER.replace(load=8, doppler=2e-4, initial_state=[3], max_delay_slots=2.5)
SLOW_FADING = Task(Scenario(link_states=1, doppler=0.002, antennas=4, direct_law="gamma", drop_seed=19), "rayleigh")
TRAFFIC_ID = "MassiveMIMO-Traffic-v0"
SLOW_GAINS = TASKS["MassiveMIMO-Interference-v0"].replace(
    cells=3, channel="gauss-markov", doppler=0.03, csi_delay_slots=1
)
SMALL_QUEUES = TASKS["MassiveMIMO-Queue-v0"].replace(link_states=2, buffer_packets=7, power_levels=8, min_rate=7.6)
PLAIN_STEPS = 8000
THREE_ROAMING = Scenario(cells=3, roaming=True, min_rate=10)
MEAN_LOSSES = (0.05, 0.15, 0.1)  # 1 − strict score, of a made-up agent on each of three tasks
RIVALS_LOSS = 1.5  # times those
FAR_RIVALS_LOSS = 4
THRESHOLD = 0.8  # of a performance profile
LEAST_COVERAGE = 0.93
MANY_SEEDS = 2000  # for a case that takes milliseconds
SMALL_LOADS = (4.6, 4.1)
SMALL_TRAFFIC = Task(
    Scenario(antennas=32, drop_seed=19, power_levels=8, load=SMALL_LOADS, packet_size=SMALL_LOADS, buffer_packets=7),
    "block",
).replace(max_delay_slots=3)


class Trial(NamedTuple):
    """One sampled figure, and its interval if it was given one."""

    value: float
    interval: tuple[float, float] | None


class Case(NamedTuple):
    """`truth` is `None` where no exact value is known. The mean over the seeds then stands in for it."""

    trial: Callable[[int], Trial]
    truth: Callable[[], float] | None
    seeds: int = 300


def constant(level: int, users: int = 1) -> Callable[[Ints], Ints]:
    return lambda states: np.full((len(states), users), level)


def simulated(scenario: Scenario, level: int, steps: int, seed: int) -> solvers.Evaluation:
    """A constant power behind a wrapper that `evaluate` does not know, so that it has to be simulated."""
    envs = gym.make_vec(DEFAULT_ID, 50, scenario=scenario, multipliers=0, max_episode_steps=steps)
    unknown = gym.wrappers.vector.TransformAction(envs, np.array)
    return solvers.evaluate(unknown, constant(level), seed=seed, samples=50 * steps)


def recorded(task: Task, level: int, envs: int, steps: int, seed: int) -> solvers.Evaluation:
    """A constant power, as a scorecard sees it."""
    card = solvers.Scorecard(
        gym.make_vec(
            DEFAULT_ID, envs, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=steps
        )
    )
    card.reset(seed=seed)
    for _ in range(steps):
        card.step(np.full((envs, task.scenario.users), level))
    return card.result()


def delay(result: solvers.Evaluation) -> Trial:
    assert result.delays_slots is not None
    interval = None if result.delay_intervals is None else tuple(result.delay_intervals[0])
    return Trial(result.delays_slots[0], interval)


def score(result: solvers.Evaluation) -> Trial:
    return Trial(np.nan if result.score is None else result.score, result.score_interval)


def efficiency(result: solvers.Evaluation) -> Trial:
    return Trial(result.energy_efficiency, result.confidence_interval)


def exact_result(task: Task | Scenario, level: int, users: int = 1) -> solvers.Evaluation:
    result = solvers.evaluate(task, constant(level, users))
    assert result.exact
    return result


def delay_case(scenario: Scenario, result: Callable[[int], solvers.Evaluation]) -> Case:
    return Case(lambda seed: delay(result(seed)), lambda: delay(exact_result(scenario, 3)).value)


def drift_plus_penalty(seed: int) -> Trial:
    policy = solvers.drift_plus_penalty_policy(THREE_ROAMING, warm_up=1000)
    return score(solvers.evaluate(THREE_ROAMING, policy, samples=2000, seed=seed))


class Dithering:
    """Sends at one of two levels, and switches once in 50 slots. In the long run, each level has half of the slots."""

    LEVELS = (13, 14)

    def __init__(self, seed: int | None) -> None:
        self._rng = np.random.default_rng(seed)
        self._choice = 0

    def __call__(self, states: Ints) -> Ints:
        self._choice ^= self._rng.random() < 1 / 50
        return np.full((len(states), 2), self.LEVELS[self._choice])


def dithering_case(is_built: bool) -> Case:
    def trial(seed: int) -> Trial:
        seeds = itertools.count(100 * seed)
        policy = (lambda: Dithering(next(seeds))) if is_built else Dithering(seed)
        return score(solvers.evaluate(DEFAULT_ID, policy, samples=5000, seed=seed))

    def truth() -> float:
        return float(np.mean([score(solvers.evaluate(DEFAULT_ID, constant(n, 2))).value for n in Dithering.LEVELS]))

    return Case(trial, truth)


def plain_traffic_score() -> float:
    """The score of the myopic policy, from the plain mean of the env's reward."""
    reference = required_score_reference(TRAFFIC_ID)
    envs = gym.make_vec(TRAFFIC_ID, 500, max_episode_steps=None)
    policy = solvers.myopic_policy(TRAFFIC_ID)
    observations, _ = envs.reset(seed=10**6)
    rewards = []
    for _ in range(PLAIN_STEPS + 200):
        observations, reward, *_ = envs.step(policy.act(observations))
        rewards.append(reward.mean())
    return float((np.mean(rewards[200:]) - reference.constant_value) / reference.span)


def on_correlated_gains(seed: int) -> Trial:
    """Full power, in few and long episodes of a slow Gauss-Markov channel. It is the best constant, so it scores 0."""
    return score(recorded(SLOW_GAINS, 1, 4, 8000, seed))


def sum_rate_at_full_power(links: int) -> float:
    """At an SNR of 0 dB. A rate is the difference of two means of log₂(1 + Gamma)."""
    return links * (stats.gamma(links).expect(np.log1p) - stats.gamma(links - 1).expect(np.log1p)) / np.log(2)


def sum_rate(result: solvers.Evaluation) -> Trial:
    return Trial(result.objective_value, result.objective_interval)


def strict(result: solvers.Evaluation) -> Trial:
    return Trial(np.nan if result.strict_score is None else result.strict_score, result.strict_score_interval)


def near_optimum(task: Task) -> solvers.Policy:
    return solvers.lagrangian_policy(task, 1.02 * solvers.solve(task).multipliers)


def strict_case_of_table(task: Task, policy_of: Callable[[Task], solvers.Policy]) -> Case:
    """A policy with an exact result, behind an unknown wrapper."""

    def trial(seed: int) -> Trial:
        steps = task.traffic.episode_steps
        envs = gym.make_vec(DEFAULT_ID, 100, scenario=task.scenario, multipliers=0, max_episode_steps=steps)
        return strict(solvers.evaluate(gym.wrappers.vector.TransformAction(envs, np.array), policy_of(task), seed=seed))

    return Case(trial, lambda: strict(solvers.evaluate(task, policy_of(task))).value)


def strict_case_of_roaming(task: Task, truth_slots: int = 2_000_000) -> Case:
    """Fractional programming. The truth is the definition, with the plain means of `truth_slots` slots.

    The policy treats interchangeable users alike, so their costs are pooled. Otherwise noise would lower the truth.
    """

    def trial(seed: int) -> Trial:
        return strict(solvers.evaluate(task, solvers.fractional_programming_policy(task), seed=seed))

    def truth() -> float:
        reference = required_score_reference(task)
        envs = gym.make_vec(DEFAULT_ID, 1000, scenario=task.scenario, channel=task.channel, multipliers=0)
        policy = solvers.fractional_programming_policy(task)
        costs_by_step = []
        for step in range(truth_slots // envs.num_envs):
            observations, _ = envs.reset(seed=10**6 + step)
            *_, info = envs.step(policy.act(observations))
            costs_by_step.append(info["costs"].mean(axis=0))
        costs = np.mean(costs_by_step, axis=0)
        classes = classes_of(task.scenario, reference.multipliers)
        penalty = reference.multipliers @ np.abs(class_means(classes, costs)[classes])  # no other limit is missed
        return score(solvers.evaluate(task, policy)).value - float(penalty) / reference.span

    return Case(trial, truth)


def strict_on_traffic(seed: int, slots: int | None = None) -> Trial:
    """The reference policy. Plain means of 28 delays are too noisy for a truth, so that is from a far larger sample."""
    return strict(solvers.evaluate(TRAFFIC_ID, solvers.adp_policy(TRAFFIC_ID), samples=slots, seed=seed))


def made_up_scores(rng: np.random.Generator, runs: int, factor: float = 1.0) -> statistics.Scores:
    """Skewed as an agent's are: most runs are good, and a few are far worse."""
    return statistics.Scores({str(loss): 1 - rng.gamma(4, factor * loss / 4, runs) for loss in MEAN_LOSSES})


def aggregate_case(scores_of: Callable[[np.random.Generator, int], statistics.Scores]) -> Case:
    def trial(seed: int) -> Trial:
        estimate = statistics.aggregate(scores_of(np.random.default_rng(seed), len(SEEDS)))
        return Trial(estimate.value, estimate.interval)

    def truth() -> float:
        return stats.trim_mean(scores_of(np.random.default_rng(10**6), 10**6).pooled(), 0.25)

    return Case(trial, truth, MANY_SEEDS)


def normal_scores(rng: np.random.Generator, runs: int) -> statistics.Scores:
    """Four families whose means lie far apart, so that the middle two decide the interquartile mean."""
    families = [(-0.4, 0.3), (-5.3, 2.0), (-0.4, 0.1), (0.3, 0.1)]
    return statistics.Scores({str(number): rng.normal(*family, runs) for number, family in enumerate(families)})


def over_seeds(seed: int) -> Trial:
    """A row of a study: one task, and five skewed scores."""
    estimate = Estimate.of((1 - np.random.default_rng(seed).gamma(4, 0.025, len(SEEDS))).tolist())
    return Trial(estimate.value, estimate.interval)


def profile_point(seed: int) -> Trial:
    found = statistics.profile(made_up_scores(np.random.default_rng(seed), len(SEEDS)), np.array([THRESHOLD]))
    assert found.low is not None and found.high is not None
    return Trial(found.shares[0], (found.low[0], found.high[0]))


def profile_truth() -> float:
    return float(np.mean([stats.gamma(4, scale=loss / 4).cdf(1 - THRESHOLD) for loss in MEAN_LOSSES]))


def made_up_live_scores(rng: np.random.Generator, networks: int) -> statistics.Scores:
    """Four families. On one network in twenty the method fails, and nothing is clipped."""
    losses = np.array([[0.04], [0.06], [0.1], [0.13]]) * rng.gamma(4, 1 / 4, (4, networks))
    failures = (rng.random(losses.shape) < 0.05) * rng.exponential(1.0, losses.shape)
    return statistics.Scores({str(family): 1 - each for family, each in enumerate(losses + failures)})


def improvement_case(rivals_loss: float) -> Case:
    def trial(seed: int) -> Trial:
        rng = np.random.default_rng(seed)
        estimate = statistics.improvement(made_up_scores(rng, len(SEEDS)), made_up_scores(rng, len(SEEDS), rivals_loss))
        assert estimate is not None
        return Trial(estimate.value, estimate.interval)

    return Case(trial, lambda: stats.f(8, 8).cdf(rivals_loss), MANY_SEEDS)  # a ratio of two gammas


def figure_of(result: object, field: str, interval_field: str) -> Trial:
    """A figure of a result, or the first user's."""
    interval = getattr(result, interval_field)
    return Trial(np.ravel(getattr(result, field))[0], None if interval is None else tuple(np.ravel(interval)[:2]))


def slots_case(field: str, interval_field: str) -> Case:
    """An open loop on roaming users, whose powers span decades. The truth is from two million slots."""

    def trial(seed: int, slots: int = 2000) -> Trial:
        policy = solvers.open_loop_policy(THREE_ROAMING, -100, 1)
        result = evaluate_with(THREE_ROAMING, policy, Scorer.without_optimum("none"), samples=slots, seed=seed)
        return figure_of(result, field, interval_field)

    return Case(trial, lambda: trial(10**6, 2_000_000).value, MANY_SEEDS)


def sampled_optimum_case(field: str, interval_field: str) -> Case:
    """The default task at its optimal multipliers, where the same policy has an exact result."""
    multipliers = scoring_multipliers(TASKS[DEFAULT_ID])

    def trial(seed: int) -> Trial:
        return figure_of(
            solvers.estimate_optimum(DEFAULT_ID, 500, seed, multipliers=multipliers), field, interval_field
        )

    def truth() -> float:
        if field == "upper_bound":
            return solvers.solve(DEFAULT_ID).upper_bound
        return np.ravel(
            getattr(solvers.evaluate(DEFAULT_ID, solvers.lagrangian_policy(DEFAULT_ID, multipliers or 0)), field)
        )[0]

    return Case(trial, truth, MANY_SEEDS)


@cache
def small_fit() -> Fit:
    return reference_fit(SMALL_TRAFFIC, np.random.default_rng(10**6), np.array([0, 0, 0.01, 0.01]))


@cache
def bracket(seed: int) -> solvers.SampledOptimum:
    """An interval is that of one reference policy, so every seed measures the same policy."""
    with patch("solvers.optimum.large_queues.method.reference_fit", return_value=small_fit()):
        return solvers.estimate_optimum(SMALL_TRAFFIC, 30, seed)


@cache
def fitted_relaxation() -> Relaxation:
    relaxation = Relaxation(SMALL_TRAFFIC, small_fit(), np.full((2, 8), 1 / 8))
    relaxation.bound(4000, np.random.default_rng(10**6))
    return relaxation


def upper_bound(seed: int, slots: int = 2000) -> Trial:
    """Any fitted guesses give a true bound, and the interval is that of one such bound. So they are fitted once."""
    relaxation = fitted_relaxation()
    with patch("solvers.optimum.large_queues.bound._FITTING_ROUNDS", 0):
        bound = relaxation.bound(slots, np.random.default_rng(seed))
    return Trial(bound.value, bound.interval)


def bracket_case(field: str, interval_field: str) -> Case:
    return Case(lambda seed: figure_of(bracket(seed), field, interval_field), None)


def saving_on_slots(seed: int, slots: int = 1000) -> Trial:
    """Of one open loop against another, whose powers span decades."""
    task = Task(THREE_ROAMING)
    policies = {
        savings.BEST: solvers.open_loop_policy(task, -100, 1),
        "open-loop": solvers.open_loop_policy(task, -55, 0.6),
    }
    results = {
        name: evaluate_with(task, policy, Scorer.without_optimum("none"), samples=slots, seed=2 * seed + number)
        for number, (name, policy) in enumerate(policies.items())
    }
    found = savings.Savings(task, [savings.Case(policies[savings.BEST], results, 0.0)], 0)
    return Trial(*found.against("open-loop").power)


def ratio_on_drops(seed: int) -> Trial:
    """Made-up drops: a power that varies by 5 dB, and a share of it from 0.4 to 0.8."""
    rng = np.random.default_rng(seed)
    powers = 10 ** rng.normal(0, 0.5, savings.DROPS)
    return Trial(*savings.ratio_over_drops(powers * rng.uniform(0.4, 0.8, savings.DROPS), powers))


CASES = {
    "saving, slots": Case(saving_on_slots, lambda: saving_on_slots(10**6, 400_000).value, MANY_SEEDS),
    "saving, drops": Case(ratio_on_drops, lambda: 0.6, MANY_SEEDS),
    "study, over seeds": Case(
        over_seeds, lambda: stats.trim_mean(1 - np.random.default_rng(0).gamma(4, 0.025, 10**6), 0.25), MANY_SEEDS
    ),
    "benchmark, aggregate score": aggregate_case(made_up_scores),
    "live suite, rare failures": aggregate_case(made_up_live_scores),
    "live suite, families far apart": aggregate_case(normal_scores),
    "benchmark, improvement": improvement_case(RIVALS_LOSS),
    "benchmark, near-certain improvement": improvement_case(FAR_RIVALS_LOSS),
    "benchmark, profile": Case(profile_point, profile_truth, MANY_SEEDS),
    "slots, rate": slots_case("rates", "rate_intervals"),
    "slots, power": slots_case("mean_power_mw", "mean_power_interval"),
    "slots, network efficiency": slots_case("network_efficiency", "network_efficiency_interval"),
    "sampled optimum, objective": sampled_optimum_case("objective_value", "objective_interval"),
    "sampled optimum, rate": sampled_optimum_case("rates", "rate_intervals"),
    "sampled optimum, bound": sampled_optimum_case("upper_bound", "upper_bound_interval"),
    "reference policy, objective": bracket_case("objective_value", "objective_interval"),
    "reference policy, Lagrangian": bracket_case("lagrangian", "lagrangian_interval"),
    "reference policy, delay": bracket_case("delays_slots", "delay_intervals"),
    "reference policy, bound": Case(upper_bound, lambda: upper_bound(10**6, 400_000).value),
    "correlated gains": Case(
        lambda seed: sum_rate(recorded(SLOW_GAINS, 1, 4, 8000, seed)), lambda: sum_rate_at_full_power(3)
    ),
    "correlated gains, score": Case(on_correlated_gains, lambda: 0.0),
    "28 queues": Case(
        lambda seed: score(solvers.evaluate(TRAFFIC_ID, solvers.myopic_policy(TRAFFIC_ID), samples=20_000, seed=seed)),
        plain_traffic_score,
    ),
    "long buffer, short episodes": delay_case(LONG_BUFFER, lambda seed: simulated(LONG_BUFFER, 3, 1000, seed)),
    "near capacity": delay_case(BUSY, lambda seed: simulated(BUSY, 3, 4000, seed)),
    "near capacity, scorecard": delay_case(BUSY, lambda seed: recorded(Task(BUSY), 3, 50, 4000, seed)),
    "slow link, fixed start": Case(
        lambda seed: score(simulated(SLOW_LINK, 2, 1000, seed)), lambda: score(exact_result(SLOW_LINK, 2)).value
    ),
    "slow fading": Case(
        lambda seed: efficiency(recorded(SLOW_FADING, 12, 20, 1000, seed)),
        lambda: exact_result(SLOW_FADING, 12, users=2).energy_efficiency,
    ),
    "memory, one long run": dithering_case(is_built=False),
    "memory, independent runs": dithering_case(is_built=True),
    "state that outlasts episodes": Case(drift_plus_penalty, None),
    "strict, default task": strict_case_of_table(TASKS[DEFAULT_ID], near_optimum),
    "strict, default task, constant": strict_case_of_table(TASKS[DEFAULT_ID], solvers.best_constant_policy),
    "strict, small queues": strict_case_of_table(SMALL_QUEUES, lambda task: solvers.solve(task).policy),
    "strict, three roaming users": strict_case_of_roaming(Task(THREE_ROAMING.replace(min_rate=10.8), "block")),
    "strict, Roaming": strict_case_of_roaming(TASKS["MassiveMIMO-Roaming-v0"])._replace(seeds=30),
    # From two million slots, this truth's own error of ±0.0023 would be nearly as wide as the intervals.
    "strict, Urban": strict_case_of_roaming(TASKS["MassiveMIMO-Urban-v0"], truth_slots=8_000_000)._replace(seeds=30),
    "strict, 28 queues": Case(strict_on_traffic, lambda: strict_on_traffic(10**6, 1_500_000).value, 100),
}


def run_trial(name: str, seed: int) -> Trial:
    return CASES[name].trial(seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, help="In place of each case's own number.")
    parser.add_argument("--workers", type=int, help="By default, one per core.")
    arguments = parser.parse_args()
    os.environ["MASSIVE_MIMO_NO_PROGRESS"] = "1"
    print("| Case | Truth | Mean result | Intervals given | Of those, holding the truth |\n| --- |" + " ---: |" * 4)
    too_low = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name in arguments.cases:
            seeds = range(arguments.seeds or CASES[name].seeds)
            trials = list(pool.map(run_trial, [name] * len(seeds), seeds, chunksize=10))
            mean = float(np.nanmean([trial.value for trial in trials]))
            truth = mean if CASES[name].truth is None else pool.submit(run_truth, name).result()
            held = [trial.interval[0] <= truth <= trial.interval[1] for trial in trials if trial.interval is not None]
            share = f"{np.mean(held):.1%}" if held else ""
            print(f"| {name} | {truth:.4g} | {mean:.4g} | {len(held)} of {len(trials)} | {share} |", flush=True)
            if held and np.mean(held) < LEAST_COVERAGE:
                too_low.append(name)
    if too_low:
        raise SystemExit(f"Below {LEAST_COVERAGE:.0%}: {'; '.join(too_low)}")


def run_truth(name: str) -> float:
    find_truth = CASES[name].truth
    assert find_truth is not None
    return find_truth()


if __name__ == "__main__":
    main()
