"""Monte Carlo evaluation: whole episodes, or independent slots where those will do."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from massive_mimo_env import MassiveMIMOVectorEnv, Task
from massive_mimo_env.inputs import limits
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from massive_mimo_env.simulation.recording import Slots
from solvers.optimum.method import Horizon
from solvers.optimum.score_reference import Scorer
from solvers.policies.adapters import Batch, PolicyAdapter, PolicyType, StepContext
from solvers.policies.base import Policy
from solvers.policies.conversion import USE_A_SCORECARD
from solvers.scoring.env_adapters import adapt_env
from solvers.scoring.env_loan import preserved_env_state
from solvers.scoring.layers import WrapperStack, wrapper_stack
from solvers.scoring.level_shifts import TRIED_SLOTS, PlayedSlots
from solvers.scoring.policy_types import Call, Recording
from solvers.scoring.restarts import Restarts
from solvers.scoring.rollout_statistics import RolloutStatistics
from solvers.scoring.sums import Errors, PolicyMeans, SlotSums
from solvers.user_code.seeding import seeded_globals
from solvers.utils import settling
from solvers.utils.progress import track
from solvers.utils.sampling import SCORING, RateHistogram, RunningMean, sample_slots, stream

SAMPLES = 50_000
"""The default number of slots, before any that a narrow interval needs."""
_FEWEST_EPISODES = 50
_FEWEST_SLOTS = 20_000
FEWEST_COPIES = 20
_STEPS_PER_COPY = 200
_PROBES = 5
_PROBE_STEPS = 10
_REPEATED_STEPS = 100
_MOST_SLOTS = 2_000_000
_HALF_WIDTH = 0.009  # of a high score; for a lower one, in proportion to its distance from 1
_ENVS = 500
_LONGEST = 10  # an episode is cut at so many times the task's own length
_REMEMBERED_ACTIONS = 2**16
_RECORDED_SLOTS = 2**14
_GROUPS = 256  # of independent slots, whose sums show how the errors of different means move together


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


def episode_steps(horizon: Horizon, users_steps: int | None) -> int:
    """The length of an episode in a bare env: that of the user's env, if it suits the task."""
    return max(min(users_steps or horizon.steps, _LONGEST * horizon.steps), horizon.shortest, 2 * horizon.warm_up)


def own_batch(statistics: RolloutStatistics, steps: int | None, samples: int | None) -> tuple[int, int]:
    """How many bare envs to run at once, and their episodes' length: `steps`, if that suits the task."""
    task = statistics.task
    steps = episode_steps(statistics.horizon, steps)
    room = limits.BATCH_ENTRIES // 32 // task.channel_type.entries_with_delay(task.scenario)
    usual = max(_FEWEST_EPISODES, _default_slots(statistics.scorer, _MOST_SLOTS) // steps)
    wanted = max(2, math.ceil(samples / steps)) if samples else usual
    return max(1, min(_ENVS, room, wanted)), steps


class Stretch(NamedTuple):
    """Some of what a round has run."""

    slots: Slots | None
    """What reached the env."""
    episodes_ended: int = 0
    """The number of the round's episodes, in its last stretch."""


def run_rounds(
    stack: WrapperStack, adapters: Iterable[PolicyAdapter], greedy: bool, longest: int, rng: np.random.Generator
) -> Generator[Stretch, None, None]:
    """Run a round with each adapter in turn: from a reset until every env has ended an episode, or `longest` steps."""
    env_adapter = adapt_env(stack.env)
    if env_adapter is None or not (stack.base_envs or stack.remotes):
        raise ValueError(
            f"{', '.join(stack.unknown) or 'This env'} may change what the policy sees or does, "
            f"and cannot be run from here. {USE_A_SCORECARD}"
        )
    previous = None
    with preserved_env_state(stack, rng) as recorded:
        for adapter in adapters:
            if adapter is not previous:
                fixed = (
                    env_adapter.count == 1
                    and adapter.trusted
                    and adapter.policy_type(greedy) is PolicyType.DETERMINISTIC
                )
                act = _remembering(adapter.act) if fixed else adapter.act
                previous = adapter
            observations = env_adapter.reset(int(rng.integers(2**31)))
            starts = np.ones(env_adapter.count, dtype=bool)
            running = starts.copy()
            for step in range(1, longest + 1):
                masks = env_adapter.masks() if adapter.takes_masks and stack.masks else None
                observations, ended, starts = env_adapter.step(
                    act(observations, StepContext(greedy, rng, starts, masks))
                )
                running &= ~ended
                if not running.any():
                    break
                if step % max(1, _RECORDED_SLOTS // env_adapter.count) == 0:
                    yield from map(Stretch, recorded())
            yield from map(Stretch, recorded())
            yield Stretch(None, env_adapter.count)


def _remembering(act: Callable[[Batch, StepContext], Batch]) -> Callable[[Batch, StepContext], Batch]:
    """A network takes far longer for one observation than the env does, and small tasks repeat them."""
    known_actions: dict[tuple[bytes, bytes], Batch] = {}

    def remembered(observations: Batch, context: StepContext) -> Batch:
        if not isinstance(observations, np.ndarray) or len(known_actions) >= _REMEMBERED_ACTIONS:
            return act(observations, context)
        key = observations.tobytes(), b"" if context.masks is None else context.masks.tobytes()
        if key not in known_actions:
            known_actions[key] = act(observations, context)
        return np.array(known_actions[key])

    return remembered


def _run_once(stack: WrapperStack, adapter: PolicyAdapter, greedy: bool, seed: int, steps: int) -> list[bytes]:
    """Run the start of a seeded episode, and return the levels that reached the env."""
    with seeded_globals(seed):
        stretches = list(run_rounds(stack, [adapter], greedy, steps, np.random.default_rng(seed)))
    return [stretch.slots.levels.tobytes() for stretch in stretches if stretch.slots is not None]


def recorded_calls(stack: WrapperStack, adapter: PolicyAdapter, greedy: bool) -> list[Call]:
    """The questions that the start of a seeded episode puts to a policy, with its answers."""
    recording = Recording(adapter)
    _run_once(stack, recording, greedy, 0, _REPEATED_STEPS)
    return recording.calls


def outlasts_episodes(stack: WrapperStack, restarts: Restarts, greedy: bool) -> bool:
    """Whether a policy's state, just after the same start of an episode, depends on the episodes before it."""
    adapter = restarts.restarted(np.random.default_rng(0))

    def state_after(seed: int, steps: int) -> bytes:
        _run_once(stack, adapter, greedy, seed, steps)
        return restarts.fingerprint()

    first = state_after(seed=0, steps=2)
    for history in range(1, _PROBES + 1):
        state_after(seed=history, steps=_PROBE_STEPS)
        if state_after(seed=0, steps=2) != first:
            return True
    return False


def repeats_after_restart(stack: WrapperStack, restarts: Restarts, greedy: bool) -> bool:
    """Whether a restart with the same seeds gives the same actions. If not, some state was not put back."""
    first, second = (
        _run_once(stack, restarts.restarted(np.random.default_rng(0)), greedy, 0, _REPEATED_STEPS) for _ in range(2)
    )
    return first == second


def rounds_per_copy(steps: int, samples: int | None) -> int:
    """A copy runs several short episodes, so that what it takes from one to the next counts."""
    return max(1, min(_STEPS_PER_COPY, (samples or _MOST_SLOTS) // FEWEST_COPIES) // steps)


def run_episodes(
    statistics: RolloutStatistics,
    stack: WrapperStack,
    adapter: PolicyAdapter | Restarts,
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
) -> None:
    """Add episodes to the statistics.

    Args:
        statistics: What is being estimated.
        stack: The env to run.
        adapter: The policy. With `Restarts`, each of its independent runs counts as a copy of it.
        greedy: Take the likeliest actions.
        samples: How many slots. By default, as many as a narrow interval needs.
        rng: For the episodes and the policy's draws.
    """
    horizon = statistics.horizon
    longest = max(_LONGEST * horizon.steps, horizon.shortest)
    if horizon.warm_up:  # long episodes are the way to let queues settle
        longest = max(longest, stack.episode_steps or 0)
    copied = isinstance(adapter, Restarts)
    rounds_each = rounds_per_copy(min(stack.episode_steps or longest, longest), samples) if copied else 1
    adapters = _copies(adapter, rounds_each, rng) if isinstance(adapter, Restarts) else itertools.repeat(adapter)
    fewest_units = FEWEST_COPIES if copied else _FEWEST_EPISODES
    if samples:
        fewest_units = 2
    for_rare_packets = min(2 * settling.fewest_slots(statistics.task.scenario), _MOST_SLOTS)  # some are warm-up
    wanted = samples or max(_default_slots(statistics.scorer, _FEWEST_SLOTS), for_rare_packets)
    episodes = 0
    finished_rounds = 0
    with track("Simulating") as bar, closing(run_rounds(stack, adapters, greedy, longest, rng)) as stretches:
        for stretch in stretches:
            statistics.add(stretch.slots, finished_rounds // rounds_each if copied else None)
            if not stretch.episodes_ended:
                continue
            episodes += stretch.episodes_ended
            finished_rounds += 1
            bar.update(detail=f"{statistics.slots:,} slots")
            if not statistics.slots:
                raise ValueError(f"No step reached the env through {', '.join(stack.unknown)}. {USE_A_SCORECARD}")
            units = finished_rounds // rounds_each if copied else episodes
            if finished_rounds % rounds_each == 0 and statistics.slots >= wanted and units >= fewest_units:
                wanted = samples or _slots_wanted(statistics.estimate(), statistics.scorer)
                if statistics.slots >= wanted:
                    return


def _copies(restarts: Restarts, rounds_each: int, rng: np.random.Generator) -> Iterator[PolicyAdapter]:
    while True:
        copy = restarts.restarted(rng)
        copy.forget_start(rng)
        yield from itertools.repeat(copy, rounds_each)


def run_bare_envs(
    statistics: RolloutStatistics,
    adapter: PolicyAdapter | Restarts,
    batch: tuple[int, int],
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
) -> RolloutStatistics:
    """As `run_episodes`, in a `batch` of (envs, steps). It starts again with more steps until the queues settle."""
    count, steps = batch
    while True:
        envs = count
        if isinstance(adapter, Restarts):
            slots = samples or _default_slots(statistics.scorer, SAMPLES)
            envs = max(1, min(count, slots // (FEWEST_COPIES * steps * rounds_per_copy(steps, samples))))
        run_episodes(statistics, bare_envs(statistics.task, envs, steps), adapter, greedy, samples, rng)
        steps *= 4
        if statistics.settled or _FEWEST_EPISODES * steps > (samples or settling.MOST_SLOTS):
            return statistics
        count = min(count, max(_FEWEST_EPISODES, (samples or 0) // steps))
        why_no_interval = statistics.why_no_interval
        statistics = RolloutStatistics(statistics.task, statistics.scorer)
        statistics.why_no_interval = why_no_interval


def bare_envs(task: Task, count: int, steps: int) -> WrapperStack:
    """A native vector env of the task, with no wrappers."""
    envs = MassiveMIMOVectorEnv(
        count, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=steps
    )
    return wrapper_stack(envs)
