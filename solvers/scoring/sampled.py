"""Monte Carlo evaluation. What a policy remembers decides which slots are independent, and so how it is played.

| The policy's action depends on | It is played in | An interval is over |
| --- | --- | --- |
| The observation, on a task without queues | single slots | slots |
| The observation, with queues or unknown wrappers; or the episode so far | whole episodes | episodes |
| Anything before | long runs | runs, or stretches of a single run |
"""

import math

import numpy as np

from massive_mimo_env import MassiveMIMOEnv, MassiveMIMOVectorEnv, Task
from massive_mimo_env.inputs import limits
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum import settling
from solvers.optimum.method import Horizon
from solvers.optimum.sampling import SCORING, RateHistogram, RunningMean, sample_slots, stream
from solvers.optimum.score_reference import Scorer
from solvers.policies.adapters import PolicyAdapter
from solvers.policies.base import Policy
from solvers.progress import track
from solvers.scoring.level_shifts import TRIED_SLOTS, PlayedSlots
from solvers.scoring.player import Player
from solvers.scoring.rollout_statistics import Place, RolloutStatistics
from solvers.scoring.stepping import require_slots, rollout_in
from solvers.scoring.sums import Errors, PolicyMeans, SlotSums
from solvers.scoring.wrappers import WrapperStack, wrapper_stack

SAMPLES = 50_000
"""The default number of slots, before any that a narrow interval needs."""
_FEWEST_EPISODES = 50
_FEWEST_SLOTS = 20_000
_MOST_SLOTS = 2_000_000
_HALF_WIDTH = 0.009  # of a high score; for a lower one, in proportion to its distance from 1
_ENVS = 500
_LONGEST = 10  # an episode is cut at so many times the task's own length
_GROUPS = 256  # of independent slots, whose sums show how the errors of different means move together


_RUNS = 10  # of a policy that can start afresh
_FEWEST_RUNS = 4
_FEWEST_RUN_SLOTS = 1000  # with few `samples`, there are fewer runs and not shorter ones
_STRETCHES_PER_HALF = 10  # over all runs
_GROWTH = 3  # of the runs' length, from one try to the next
_MOST_TRIES = 3


def _slots_wanted(estimate: PolicyMeans, scorer: Scorer) -> int:
    """How many slots in all would make the score's interval narrow enough."""
    reference = scorer.usable_reference
    if reference is None or estimate.errors is None:
        return 0
    wanted_half_width = _HALF_WIDTH * max(reference.span, float(estimate.means.regret) / (1 - reference.precise_from))
    excess = float(estimate.errors.half_widths.regret) / wanted_half_width
    if excess <= 1:
        return 0
    return min(int(1.2 * excess**2 * estimate.slots), _MOST_SLOTS, 10 * (reference.slots or _MOST_SLOTS))


def _default_slots(scorer: Scorer, usual: int) -> int:
    return min(usual, scorer.sampled_slots or usual)


def sample_independent_slots(
    task: Task, scorer: Scorer, policy: Policy, greedy: bool, samples: int | None, rng: np.random.Generator, seed: int
) -> PolicyMeans:
    """Estimate a policy without memory, on a task whose state no action changes.

    The slots depend on `seed` alone, so all policies meet the same ones. `rng` is for the policy's draws.
    """
    means = RunningMean()
    groups = np.zeros(0)
    histogram = RateHistogram()
    source = stream(seed, SCORING)
    done = 0
    unproved = 0
    gap = 0.0
    wanted = samples or _default_slots(scorer, SAMPLES)
    while done < wanted:
        for channel in sample_slots(task, wanted - done, source):
            levels = policy.act(channel.observations, None if greedy else rng)
            regrets = scorer.regrets(channel.observations, channel.gains, levels)
            metrics = full_buffer_metrics(channel.outcomes(levels))
            rows = SlotSums.of(metrics, regrets).to_array()
            means.add(rows)
            if done == 0:
                groups = np.zeros((min(_GROUPS, wanted), rows.shape[1]))
                played = PlayedSlots(channel.gains[:TRIED_SLOTS].copy(), np.array(levels[:TRIED_SLOTS]))
            group_of_slot = (done + np.arange(len(rows))) % len(groups)
            np.add.at(groups, group_of_slot, rows)
            done += len(rows)
            histogram.add(metrics.rates)
            unproved += regrets.unproved
            gap += regrets.gap
        values, half_widths = (SlotSums.from_array(row, task.scenario) for row in (means.value, means.half_width))
        errors = Errors.of(groups, task.scenario)
        if errors is not None:  # single slots give each mean's own error better than groups do
            errors = errors._replace(half_widths=half_widths, degrees_of_freedom=done - 1)
        estimate = PolicyMeans(values, done, histogram.fifth_percentile, unproved, gap / done, errors, played=played)
        wanted = samples or _slots_wanted(estimate, scorer)
    return estimate


def _episode_steps(horizon: Horizon, users_steps: int | None) -> int:
    """The length of an episode in a bare env: that of the user's env, if it suits the task."""
    return max(min(users_steps or horizon.steps, _LONGEST * horizon.steps), horizon.shortest, 2 * horizon.warm_up)


def _most_steps(horizon: Horizon, stack: WrapperStack) -> int:
    """Where an episode is cut if the env does not end it. With queues, long episodes are the way to let them settle."""
    longest = max(_LONGEST * horizon.steps, horizon.shortest)
    return max(longest, stack.episode_steps or 0) if horizon.warm_up else longest


def sample_episodes(
    player: Player, actor: PolicyAdapter, scorer: Scorer, samples: int | None, rng: np.random.Generator, singly: bool
) -> RolloutStatistics:
    """Estimate a policy that takes nothing from one episode to the next.

    Args:
        player: The policy and its env.
        actor: The player's actor, as it is to be asked.
        scorer: The task's `Scorer`.
        samples: How many slots. By default, as many as a narrow interval needs.
        rng: For the episodes and the policy's draws.
        singly: Step only one bare env at a time.
    """
    task = player.task
    statistics = RolloutStatistics(task, scorer)
    if player.needs_users_env:
        _add_episodes(statistics, player.stack, actor, player.greedy, samples, rng)
        return statistics

    steps = _episode_steps(statistics.horizon, player.stack.episode_steps)
    room = limits.BATCH_ENTRIES // 32 // task.channel_type.entries_with_delay(task.scenario)
    usual = max(_FEWEST_EPISODES, _default_slots(scorer, _MOST_SLOTS) // steps)
    wanted = max(2, math.ceil(samples / steps)) if samples else usual
    count = 1 if singly else max(1, min(_ENVS, room, wanted))
    while True:  # until any queues settle
        envs = MassiveMIMOVectorEnv(
            count, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=steps
        )
        _add_episodes(statistics, wrapper_stack(envs), actor, player.greedy, samples, rng)
        steps *= 4
        if statistics.settled or _FEWEST_EPISODES * steps > (samples or settling.MOST_SLOTS):
            return statistics
        count = min(count, max(_FEWEST_EPISODES, (samples or 0) // steps))
        statistics = RolloutStatistics(task, statistics.scorer)


def _add_episodes(
    statistics: RolloutStatistics,
    stack: WrapperStack,
    actor: PolicyAdapter,
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
) -> None:
    fewest_episodes = 2 if samples else _FEWEST_EPISODES
    wanted = samples or _first_slots(statistics)
    episodes = 0
    with track("Simulating") as bar, rollout_in(stack, rng) as rollout:
        while statistics.slots < wanted or episodes < fewest_episodes:
            for slots in rollout.episode(actor, greedy, _most_steps(statistics.horizon, stack)):
                statistics.add(slots)
            require_slots(statistics.slots, stack)
            episodes += rollout.envs
            bar.update(detail=f"{statistics.slots:,} slots")
            if not samples and statistics.slots >= wanted and episodes >= fewest_episodes:
                wanted = _slots_wanted(statistics.estimate(), statistics.scorer)


def _first_slots(statistics: RolloutStatistics) -> int:
    """The default size of a first sample. Rare packets need more slots, of which some are a warm-up."""
    for_rare_packets = min(2 * settling.fewest_slots(statistics.task.scenario), _MOST_SLOTS)
    return max(_default_slots(statistics.scorer, _FEWEST_SLOTS), for_rare_packets)


def sample_long_runs(
    player: Player, scorer: Scorer, samples: int | None, rng: np.random.Generator
) -> RolloutStatistics:
    """Estimate the long run of a policy with a memory.

    The first third of each run is left out. If the two halves of the rest disagree, the policy has not settled, and
    the runs are made longer. A policy that cannot start afresh has one run, which just goes on.
    """
    statistics = RolloutStatistics(player.task, scorer)
    slots = samples or 2 * _first_slots(statistics)  # a memory makes slots depend on each other, so more are needed
    runs = int(np.clip(slots // _FEWEST_RUN_SLOTS, _FEWEST_RUNS, _RUNS)) if player.can_start_afresh else 1
    for _ in range(1 if samples else _MOST_TRIES):
        statistics = RolloutStatistics(player.task, statistics.scorer)
        _add_long_runs(statistics, player, runs, slots, rng)
        if statistics.settled:
            break
        slots *= _GROWTH
    return statistics


def _add_long_runs(
    statistics: RolloutStatistics, player: Player, runs: int, slots: int, rng: np.random.Generator
) -> None:
    """Add about so many slots in all. Each third of a run consists of stretches, and a stretch of whole episodes."""
    task = player.task
    horizon = statistics.horizon
    stretches_per_third = math.ceil(_STRETCHES_PER_HALF / runs)
    if player.needs_users_env:
        stack = player.stack
        longest = _most_steps(horizon, stack)
        steps = min(stack.episode_steps or longest, longest)
    else:
        stack = wrapper_stack(MassiveMIMOEnv(scenario=task.scenario, channel=task.channel, multipliers=0))
        longest = steps = _episode_steps(horizon, player.stack.episode_steps)

    with track("Simulating", 3 * stretches_per_third * runs) as bar, rollout_in(stack, rng) as rollout:
        episode_slots = steps * rollout.envs
        stretch_slots = episode_slots * math.ceil(slots / (2 * stretches_per_third * runs * episode_slots))
        run_slots = 3 * stretches_per_third * stretch_slots
        forgets_within_a_stretch = horizon.independent_after <= stretch_slots
        if task.traffic.has_queues and forgets_within_a_stretch and not player.needs_users_env:
            longest = run_slots  # a reset would upset the queues, and through them the policy's memory
        for run in range(runs):
            actor = player.new_actor() if player.can_start_afresh else player.actor
            actor.forget_start(rng)
            played = 0
            while played < run_slots:
                for new_slots in rollout.episode(actor, player.greedy, longest, chunk=steps):
                    stretch = played // stretch_slots
                    if stretch >= stretches_per_third:
                        is_late = stretch >= 2 * stretches_per_third
                        statistics.add(new_slots, Place(run if runs > 1 else stretch, stretch, is_late))
                    played += len(new_slots.ages)
                    bar.update(len(new_slots.ages) / stretch_slots)
                require_slots(played, stack)
