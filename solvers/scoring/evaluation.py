"""`evaluate`: what a policy would play in an env, scored exactly where every layer is known."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.spaces import encoding_for
from solvers.basics.targets import Target, as_task
from solvers.optima import listing_for, method_for, why_not_summed, yardstick_of
from solvers.policies.adapters import as_player
from solvers.policies.base import BlindPolicy, Policy
from solvers.policies.players import Habit, Normalised, Player, PlayerPolicy, PolicyPlayer, Spaces, Translated
from solvers.policies.teams import ByCell, Team, cell_spaces_of, own_cell_spaces
from solvers.programs.yardstick import Yardstick
from solvers.scoring import play
from solvers.scoring.copies import CopyError, Snapshot
from solvers.scoring.habits import tested_habit
from solvers.scoring.layers import Stack, stack_of
from solvers.scoring.provenance import check_provenance
from solvers.scoring.rehearsal import seeded_globals
from solvers.scoring.result import Evaluation, evaluation
from solvers.scoring.tally import Tally

_PROBED_ENVS = 8


def evaluate(
    scenario: Target, policy: Any, *, deterministic: bool | None = None, samples: int | None = None, seed: int = 0
) -> Evaluation:
    """The EE, rates, shortfall and score of what a policy would play in an env.

    They are summed exactly where the policy has no memory and every layer of the env is known. Otherwise
    the policy is played, with those layers, and the figures have intervals. The env is left as it was.
    So is a policy whose state outlasts episodes: independent copies of it are played.

    Args:
        scenario: a `Scenario`, a registered id or an env. An env brings its channel and its wrappers.
        policy: one of this package's, a model with the `predict` of Stable-Baselines3, or a function from
            a batch of observations to a batch of actions.
        deterministic: true plays the likeliest action and false the policy's own probabilities. By
            default a model is greedy, and this package's policies randomise as they are meant to.
        samples: how many slots to play, in whole episodes, if the figures must be sampled. By default,
            enough to give a score of 0.9 or more to within ±0.01.
        seed: for those slots, and for the policy's draws.

    Raises:
        ValueError: it cannot be played from here. A `Scorecard` can score it.
        SlowMixingError: its queues settle too slowly for a sum with a bound on its error.
    """
    task = as_task(scenario)
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**12)
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    return measure(scenario, policy, yardstick_of(task), deterministic, samples, seed)


def measure(
    target: Target,
    policy: Any,
    scale: Yardstick | str,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """`evaluate`, for a caller that already holds the `yardstick_of` the task."""
    task, stack, rng = as_task(target), stack_of(target), np.random.default_rng(seed)
    scenario, player = task.scenario, _player(task, stack, policy)
    greedy = player.greedy_by_default if deterministic is None else bool(deterministic)
    own = own_cell_spaces(task) if isinstance(player, Team) else Spaces.of(task)
    with seeded_globals(seed):
        notes = check_provenance(stack, player, own, greedy)
        if stack.unknown or (stack.masks and player.takes_masks):
            tally = Tally(task, scale)
            facing = _facing(task, stack, player)
            play.play(
                tally, stack, _to_play(tally, stack, facing, _snapshot(facing, stack), greedy), greedy, samples, rng
            )
            result = tally.result(f"because it was played through {', '.join(stack.unknown) or 'its action masks'}")
        else:
            result = _without_layers(task, scale, stack, player, greedy, samples, rng, seed)
    if player.made_for not in (None, scenario):
        notes.append(f"This policy was made for another scenario: {_differences(player.made_for, scenario)}.")
        warnings.warn(notes[-1], stacklevel=3)
    return dataclasses.replace(result, notes=(*result.notes, *notes))


def as_policy(target: Target, policy: Any) -> Policy:
    """What `evaluate` takes, as a `Policy` in the env's own spaces. Refuses one that depends on more than the state."""
    task, stack = as_task(target), stack_of(target)
    player = _player(task, stack, policy)
    if not isinstance(player, PolicyPlayer):
        check_provenance(stack, player, own_cell_spaces(task) if isinstance(player, Team) else Spaces.of(task), True)
        hidden = [name for name, transforms in stack.unknown.items() if transforms]
        if hidden or player.habit(True) is Habit.MEMORY or (stack.masks and player.takes_masks):
            raise ValueError(
                f"This policy's action depends on {', '.join(hidden) or 'its memory or its masks'}, and not on the "
                "state alone: pass a function from a batch of states to a batch of power levels."
            )
    return _policy(task, player, _bare(task, stack, player))


def _spaces(task: Task, stack: Stack) -> Spaces:
    """Those of one env, at its outermost layer. A per-cell env has the whole network's, written as its cells' are."""
    own, env = Spaces.of(task), stack.env
    if hasattr(env, "possible_agents"):
        cell = next(iter(cell_spaces_of(env).values()))
        found = map(encoding_for, cell, own_cell_spaces(task), Spaces._fields)
        return Spaces(
            *(type(kind)(s, name).space if kind else s for kind, s, name in zip(found, own, own._fields, strict=True))
        )
    shown = (getattr(env, f"single_{name}_space", getattr(env, f"{name}_space", None)) for name in own._fields)
    return Spaces(*(ours if theirs is None else theirs for theirs, ours in zip(shown, own, strict=True)))


def _player(task: Task, stack: Stack, policy: Any) -> Player:
    if type(policy) is BlindPolicy and policy.scenario == task.scenario:  # it suits any channel
        policy = BlindPolicy(task, policy.chances)
    return as_player(policy, _spaces(task, stack), own_normaliser=not stack.normalisers)


def _facing(task: Task, stack: Stack, player: Player) -> Player:
    """The player, in the spaces of the env's outermost layer."""
    if hasattr(stack.env, "possible_agents"):
        return ByCell(player, task, cell_spaces_of(stack.env))
    return Translated(player, _spaces(task, stack), Spaces.of(task))


def _bare(task: Task, stack: Stack, player: Player) -> Player:
    """The player behind the effect of known layers, in the env's own spaces."""
    if stack.normalisers and player.spaces.observation == stack.normalisers[0].observation_space:
        player = Normalised(player, stack.normalisers[0])
    return Translated(player, Spaces.of(task), Spaces.of(task))


def _policy(task: Task, player: Player, bare: Player) -> Policy:
    """Tables and constants keep their class, for which there are faster sums."""
    return player.policy if isinstance(player, PolicyPlayer) and player.trusted else PlayerPolicy(task, bare)


def _without_layers(
    task: Task,
    scale: Yardstick | str,
    stack: Stack,
    player: Player,
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
    seed: int,
) -> Evaluation:
    """Every layer is known, so a sum or a batch of bare envs can stand in for the user's env."""
    scenario, method, tally = task.scenario, method_for(task), Tally(task, scale)
    bare = _bare(task, stack, player)
    reason = why_not_summed(task)
    count, steps = play.own_batch(tally, stack.episode_steps, samples)
    snapshot = _snapshot(bare, stack)
    tested = snapshot.copy(np.random.default_rng(0)) if isinstance(snapshot, Snapshot) else bare
    habit = tested_habit(tested, task, greedy, count, steps)
    if reason is None and habit <= Habit.WEIGHED:
        exact = listing_for(task).figures(scenario, _policy(task, player, bare), greedy)
        return evaluation(scenario, scale, exact.figures, exact.notes)
    if habit is Habit.MEMORY:
        reason = "the policy has a memory, or draws of its own"
    reason = reason or "the policy's probabilities are not known"
    if habit is not Habit.MEMORY and method.independent_slots:
        found = play.sample(task, scale, _policy(task, player, bare), greedy, samples, rng, seed)
        note = f"Sampled from {found.slots:,} slots, with 95% confidence intervals, because {reason}."
        return evaluation(scenario, scale, found, [note])
    probed = play.bare_envs(task, min(count, _PROBED_ENVS), steps)
    played = _to_play(tally, probed, bare, snapshot if habit is Habit.MEMORY else None, greedy)
    return play.play_bare_envs(tally, played, (count, steps), greedy, samples, rng).result(f"because {reason}")


def _snapshot(player: Player, stack: Stack) -> Snapshot | CopyError | None:
    """The player's state before anything is asked of it, or why it cannot be copied. `None` if it can have none."""
    if player.outlasts_episodes() is False:
        return None
    try:
        snapshot = Snapshot(player, stack.layers)
        snapshot.copy(np.random.default_rng(0))
    except CopyError as error:
        return error
    return snapshot


def _to_play(
    tally: Tally, stack: Stack, player: Player, snapshot: Snapshot | CopyError | None, greedy: bool
) -> Player | Snapshot:
    """The player itself, unless its state outlasts episodes. If nothing tells, the tally gives no intervals."""
    problem = snapshot
    if isinstance(snapshot, Snapshot):
        try:
            lasting = player.outlasts_episodes() or play.outlasts_episodes(stack, snapshot, greedy)
            return snapshot if lasting else player
        except CopyError as error:
            problem = error
    if problem is not None:
        tally.why_no_interval = (
            f"the policy's state may outlast episodes, and it cannot be copied ({problem}). Play a new policy in each "
            "of 20 or more Scorecards, and join them with Scorecard.pool(cards, by_card=True)"
        )
    return player


def _differences(made_for: Any, scored_on: Scenario) -> str:
    return "; ".join(
        f"{name} was {checks.show(value)} and is {checks.show(getattr(scored_on, name))}"
        for name, value in made_for.to_dict().items()
        if value != getattr(scored_on, name)
    )
