"""Scoring by play: whole episodes, or independent slots where those will do."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from massive_mimo_env import MassiveMIMOVectorEnv, Task
from massive_mimo_env.inputs import limits
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.simulation.recording import Slots
from solvers.basics.progress import track
from solvers.basics.sampling import SCORING, LowRate, Mean, sample_slots, stream
from solvers.policies.adapters import USE_A_SCORECARD
from solvers.policies.base import Policy
from solvers.policies.players import Habit, Player, Turn
from solvers.programs.yardstick import Yardstick
from solvers.scoring.copies import Snapshot
from solvers.scoring.layers import Stack, stack_of
from solvers.scoring.rehearsal import rehearsal, seeded_globals
from solvers.scoring.result import Estimate, judged, scorer
from solvers.scoring.stages import stage_for
from solvers.scoring.tally import Tally

SAMPLES = 50_000
"""The default number of slots, before any that a narrow interval needs."""
_FEWEST_EPISODES, _FEWEST_SLOTS = 50, 20_000
FEWEST_COPIES = 20
_STEPS_PER_COPY = 200
_PROBES = 5
_PROBE_STEPS = 10
_MOST_SLOTS = 2_000_000
_MOST_SETTLING_SLOTS = 3_200_000
_HALF_WIDTH = 0.009  # of a score from 0.9 up; below that, in proportion to its distance from 1
_ENVS = 500
_LONGEST = 10  # an episode is cut at so many times the task's own length
_REMEMBERED_ANSWERS = 2**16
_TAPE_SLOTS = 2**14


def _slots_wanted(found: Estimate, scale: Yardstick | str) -> int:
    """How many slots in all would make the score's interval narrow enough."""
    scoring = scorer(scale)
    if scoring is None or found.half_widths is None:
        return 0
    excess = found.half_widths[-1] / (_HALF_WIDTH * max(scoring.span, 10 * found.means[-1]))
    return (
        0 if excess <= 1 else min(int(1.2 * excess**2 * found.slots), _MOST_SLOTS, 10 * (scoring.slots or _MOST_SLOTS))
    )


def _default_slots(scale: Yardstick | str, usual: int) -> int:
    return min(usual, scale.slots or usual) if isinstance(scale, Yardstick) else usual


def sample(
    task: Task,
    scale: Yardstick | str,
    policy: Policy,
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
    seed: int,
) -> Estimate:
    """A policy without memory, on independent slots of a task whose state no action moves.

    The slots depend on `seed` alone, so all policies meet the same ones.
    """
    means, low, source = Mean(), LowRate(), stream(seed, SCORING)
    done, unproved, wanted = 0, 0, samples or _default_slots(scale, SAMPLES)
    while done < wanted:
        for channel in sample_slots(task, wanted - done, source):
            levels = policy.act(channel.bins, None if greedy else rng)
            regret, doubted = judged(scale, channel.bins, channel.gains, levels)
            figures, unproved = channel.outcomes(levels)[:, : 1 + task.scenario.users], unproved + doubted
            means.add(np.column_stack([figures, regret]))
            low.add(figures[:, 1:])
        found = Estimate(means.value, means.half_width, wanted, low_rate=low.value, unproved=unproved)
        found = found._replace(degrees_of_freedom=wanted - 1)
        done, wanted = wanted, samples or _slots_wanted(found, scale)
    return found


def own_batch(tally: Tally, steps: int | None, samples: int | None) -> tuple[int, int]:
    """How many bare envs to play at once, and their episodes' length: `steps`, if that suits the task."""
    task, horizon = tally.task, tally.horizon
    steps = max(min(steps or horizon.steps, _LONGEST * horizon.steps), horizon.shortest, 2 * horizon.warm_up)
    room = limits.BATCH_ENTRIES // 32 // CHANNELS[task.channel].entries_per_env(task.scenario)
    usual = max(_FEWEST_EPISODES, _default_slots(tally.scale, _MOST_SLOTS) // steps)
    return max(1, min(_ENVS, room, max(2, -(-samples // steps)) if samples else usual)), steps


class Stretch(NamedTuple):
    """Some of what a round has played."""

    slots: Slots | None
    episodes_ended: int = 0
    """The number of the round's episodes, in its last stretch."""


def rounds(
    stack: Stack, players: Iterable[Player], greedy: bool, longest: int, rng: np.random.Generator
) -> Generator[Stretch, None, None]:
    """Plays a round with each player in turn: from a reset until every env has ended an episode, or `longest` steps."""
    stage = stage_for(stack.env)
    if stage is None or not (stack.faces or stack.remotes):
        raise ValueError(
            f"{', '.join(stack.unknown) or 'This env'} may change what the policy sees or does, "
            f"and cannot be played from here. {USE_A_SCORECARD}"
        )
    previous = None
    with rehearsal(stack, rng) as recorded:
        for player in players:
            if player is not previous:
                fixed = stage.count == 1 and player.trusted and player.habit(greedy) is Habit.FIXED
                answer = _remembering(player.answer) if fixed else player.answer
                previous = player
            observations, starts = stage.reset(int(rng.integers(2**31))), np.ones(stage.count, dtype=bool)
            playing = starts.copy()
            for step in range(1, longest + 1):
                masks = stage.masks() if player.takes_masks and stack.masks else None
                observations, ended, starts = stage.step(answer(observations, Turn(greedy, rng, starts, masks)))
                playing &= ~ended
                if not playing.any():
                    break
                if step % max(1, _TAPE_SLOTS // stage.count) == 0:
                    yield from map(Stretch, recorded())
            yield from map(Stretch, recorded())
            yield Stretch(None, stage.count)


def _remembering(answer: Callable[[Any, Turn], Any]) -> Callable[[Any, Turn], Any]:
    """A network takes far longer for one observation than the env does, and small tasks repeat them."""
    answers: dict[tuple[bytes, bytes], Any] = {}

    def remembered(observations: Any, turn: Turn) -> Any:
        if not isinstance(observations, np.ndarray) or len(answers) >= _REMEMBERED_ANSWERS:
            return answer(observations, turn)
        key = observations.tobytes(), b"" if turn.masks is None else turn.masks.tobytes()
        if key not in answers:
            answers[key] = answer(observations, turn)
        return np.array(answers[key])

    return remembered


def outlasts_episodes(stack: Stack, snapshot: Snapshot, greedy: bool) -> bool:
    """Whether a copy's state, just after the same start of an episode, depends on the episodes before it."""
    copy = snapshot.copy(np.random.default_rng(0))

    def state_after(seed: int, steps: int) -> bytes:
        with seeded_globals(seed):
            for _ in rounds(stack, [copy], greedy, steps, np.random.default_rng(seed)):
                pass
        return snapshot.fingerprint(copy)

    first = state_after(seed=0, steps=2)
    for history in range(1, _PROBES + 1):
        state_after(seed=history, steps=_PROBE_STEPS)
        if state_after(seed=0, steps=2) != first:
            return True
    return False


def rounds_per_copy(steps: int, samples: int | None) -> int:
    """A copy plays several short episodes, so that what it takes from one to the next counts."""
    return max(1, min(_STEPS_PER_COPY, (samples or _MOST_SLOTS) // FEWEST_COPIES) // steps)


def play(
    tally: Tally, stack: Stack, player: Player | Snapshot, greedy: bool, samples: int | None, rng: np.random.Generator
) -> None:
    """Add episodes to the tally: `samples` slots or, by default, as many as a narrow interval needs.

    A `Snapshot` is played by one independent copy after another.
    """
    horizon = tally.horizon
    longest = max(_LONGEST * horizon.steps, horizon.shortest)
    if horizon.warm_up:  # long episodes are the way to let queues settle
        longest = max(longest, stack.episode_steps or 0)
    copied = isinstance(player, Snapshot)
    each = rounds_per_copy(min(stack.episode_steps or longest, longest), samples) if copied else 1
    players = _copies(player, each, rng) if isinstance(player, Snapshot) else itertools.repeat(player)
    fewest_units = 2 if samples else FEWEST_COPIES if copied else _FEWEST_EPISODES
    wanted = samples or _default_slots(tally.scale, _FEWEST_SLOTS)
    episodes = 0
    finished_rounds = 0
    with track("Playing") as bar, closing(rounds(stack, players, greedy, longest, rng)) as stretches:
        for stretch in stretches:
            tally.add(stretch.slots, finished_rounds // each if copied else None)
            if not stretch.episodes_ended:
                continue
            episodes += stretch.episodes_ended
            finished_rounds += 1
            bar.update(detail=f"{tally.slots:,} slots")
            if not tally.slots:
                raise ValueError(f"No step reached the env through {', '.join(stack.unknown)}. {USE_A_SCORECARD}")
            units = finished_rounds // each if copied else episodes
            if finished_rounds % each == 0 and tally.slots >= wanted and units >= fewest_units:
                wanted = samples or _slots_wanted(tally.estimate(), tally.scale)
                if tally.slots >= wanted:
                    return


def _copies(snapshot: Snapshot, rounds_each: int, rng: np.random.Generator) -> Iterator[Player]:
    while True:
        copy = snapshot.copy(rng)
        copy.forget_start(rng)
        yield from itertools.repeat(copy, rounds_each)


def play_bare_envs(
    tally: Tally,
    player: Player | Snapshot,
    batch: tuple[int, int],
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
) -> Tally:
    """As `play`, in a `batch` of (envs, steps). While the queues have not settled, it starts again with more steps."""
    count, steps = batch
    while True:
        envs = count
        if isinstance(player, Snapshot):
            slots = samples or _default_slots(tally.scale, SAMPLES)
            envs = max(1, min(count, slots // (FEWEST_COPIES * steps * rounds_per_copy(steps, samples))))
        play(tally, bare_envs(tally.task, envs, steps), player, greedy, samples, rng)
        steps *= 4
        if tally.settled or _FEWEST_EPISODES * steps > (samples or _MOST_SETTLING_SLOTS):
            return tally
        count = min(count, max(_FEWEST_EPISODES, (samples or 0) // steps))
        why_no_interval = tally.why_no_interval
        tally = Tally(tally.task, tally.scale)
        tally.why_no_interval = why_no_interval


def bare_envs(task: Task, count: int, steps: int) -> Stack:
    """A native vector env of the task, with no wrappers."""
    envs = MassiveMIMOVectorEnv(
        count, scenario=task.scenario, channel=task.channel, multipliers=0, max_episode_steps=steps
    )
    return stack_of(envs)
