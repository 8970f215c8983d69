"""`evaluate`: what a policy would do in an env, beside the optimum.

A policy goes one way through this package:

1. `player` fits it to the env's spaces and wrappers, or refuses it.
2. `probing` finds out whether its action depends on the observation alone.
3. A solver sums its metrics over all states, or else `sampled` plays it.
4. `estimates` sets those metrics beside the optimum's, and `advice` says what to change.
"""

import copy
import dataclasses
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import MODEL_FIELDS
from massive_mimo_env.targets import Target, as_task
from solvers.errors import NoteWarning
from solvers.optimum.dispatch import exact_method_for, scorer_for, why_not_exact
from solvers.optimum.sampling import SCORING, TUNING, sample_slots, some_observations, stream
from solvers.optimum.score_reference import Scorer
from solvers.optimum.tabular.team import TeamPolicy
from solvers.policies.adapters import OneAtATime, OwnPolicyAdapter, PolicyType
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.policies.seeding import seeded_globals
from solvers.policies.table_size import summed_states
from solvers.policies.teams import Team
from solvers.scoring import sampled
from solvers.scoring.advice import TrainingRecord, advice_with_training
from solvers.scoring.estimates import exact_evaluation, sampled_evaluation
from solvers.scoring.level_shifts import TRIED_SLOTS, PlayedSlots
from solvers.scoring.player import Player
from solvers.scoring.probing import Findings, probe
from solvers.scoring.result import Evaluation
from solvers.scoring.team_score import with_team_score

_MOST_STATES_ONE_AT_A_TIME = 2**18
_ONE_AT_A_TIME_NOTE = "The policy was asked about one observation at a time, since its answers in a batch were others."
_ONE_RUN_NOTE = (
    "The policy was played as it stands, in one long run, and nothing of it was put back. For independent runs, pass a "
    "function that builds it, as in evaluate(env, lambda: MyPolicy())."
)
_TIMED_DECISIONS = 300
_FEWEST_TIMED_DECISIONS = 10
_MOST_TIMED_SECONDS = 5.0


def evaluate(
    scenario: Target,
    policy: PolicyLike,
    *,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """The score, EE, rates and delays of a policy in an env.

    The policy is asked about some states twice. If its answers agree and every wrapper of the env is known, the result
    is exact on a small task. Otherwise the policy is simulated, and the result has intervals. If the answers differ,
    the policy is played as it stands, and gets the score of its long run. Nothing of the policy is copied or put back.
    An env with unknown wrappers is stepped as it is, so reset that env before you go on with it.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. An env brings its channel and its wrappers.
        policy: One of this package's, a model with the `predict` of Stable-Baselines3, or a function from a batch
            of observations to a batch of actions. Or a function without parameters that builds a new one of those,
            which is then always simulated, in independent runs.
        deterministic: True takes the likeliest action, and false the policy's own probabilities. By default a model
            is greedy, and this package's policies randomise as they are meant to.
        samples: How many slots to simulate, in whole episodes, if the result must be sampled. By default, enough to
            give a score of 0.9 or more to within ±0.01, or of 0.8 or more against a reference policy.
        seed: For those slots, and for the policy's draws.

    Returns:
        The policy's metrics beside the optimum's.

    Raises:
        ValueError: The policy cannot be run from here. A `Scorecard` can score it.
        SlowMixingError: The queues settle too slowly for an exact result with a bound on its error.

    Example:
        >>> import numpy as np
        >>> level_12 = lambda observations: np.full((len(observations), 2), 12)
        >>> evaluate("MassiveMIMO-v0", level_12).verdict
        'missed'
    """
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**12)
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    return evaluate_with(scenario, policy, None, deterministic, samples, seed)


def evaluate_with(
    target: Target,
    policy: PolicyLike,
    scorer: Scorer | None,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """`evaluate`, for a caller that may already hold the task's `Scorer`."""
    with _playing(target, policy, deterministic, seed) as player:
        findings = probe(player)  # a mistake in the policy shows before any long solve
        scorer = scorer or scorer_for(player.task)
        result = _measured(player, findings, scorer, samples, seed)
        if findings.known_call and not findings.known_call.is_answered_alike(player.actor):
            findings = Findings(PolicyType.STATEFUL)  # a slow memory has shown only now
            result = _measured(player, findings, scorer, samples, seed)
    result = dataclasses.replace(result, notes=(*result.notes, *_notes_on(player, findings)))
    if isinstance(player.adapter, Team) or isinstance(policy, TeamPolicy):
        return with_team_score(result, player.task)
    if scorer.reference is None or player.needs_users_env:
        return result
    training = TrainingRecord.of(player.adapter, player.task)
    return dataclasses.replace(result, advice=advice_with_training(result, scorer.reference, training))


@contextmanager
def _playing(target: Target, policy: PolicyLike, deterministic: bool | None = None, seed: int = 0) -> Iterator[Player]:
    """A player under seeded global generators. A model that was in training mode is in it again afterwards."""
    with seeded_globals(seed):
        player = Player(target, policy, deterministic)
        networks = [getattr(model, "policy", model) for model in player.adapter.models]
        modes = [(module, module.training) for network in networks for module in network.modules()]
        try:
            yield player
        finally:
            for module, was_training in modes:
                module.training = was_training


def _measured(player: Player, findings: Findings, scorer: Scorer, samples: int | None, seed: int) -> Evaluation:
    """The result, by the most precise method that the findings allow."""
    task = player.task
    rng = np.random.default_rng(seed)
    if findings.policy_type is PolicyType.STATEFUL:
        how = (
            "in independent runs of the policy" if player.can_start_afresh else "because its answers for a state differ"
        )
        return sampled.sample_long_runs(player, scorer, samples, rng).result(how)

    actor = OneAtATime(player.actor) if findings.one_at_a_time else player.actor
    policy = player.as_policy(actor)
    why_sampled = _why_sampled(player, findings)
    if why_sampled is None:
        method = exact_method_for(task)
        if method.can_evaluate(task.scenario, policy, player.greedy):
            exact = method.evaluate(task.scenario, policy, player.greedy)
            return exact_evaluation(task.scenario, scorer, exact, _some_slots(player, policy, seed))
        why_sampled = "the policy draws among too many joint actions to add them up"

    is_recurrent = findings.policy_type is PolicyType.RECURRENT
    if is_recurrent or player.needs_users_env or task.traffic.has_queues:
        singly = is_recurrent and findings.one_at_a_time  # one memory can follow only one env
        return sampled.sample_episodes(player, actor, scorer, samples, rng, singly).result(f"because {why_sampled}")
    means = sampled.sample_independent_slots(task, scorer, policy, player.greedy, samples, rng, seed)
    note = f"Sampled from {means.slots:,} slots, with 95% confidence intervals, because {why_sampled}."
    return sampled_evaluation(task.scenario, scorer, means, [note])


def _why_sampled(player: Player, findings: Findings) -> str | None:
    """The reason why a policy's metrics cannot be summed over all states, if there is one."""
    if player.needs_users_env:
        return f"it was run through {', '.join(player.stack.unknown) or 'its action masks'}"
    if findings.policy_type is PolicyType.RECURRENT:
        return "the policy has a memory, or draws of its own"
    if reason := why_not_exact(player.task):
        return reason
    if findings.policy_type is PolicyType.OPAQUE_STOCHASTIC:
        return "the policy's probabilities are not known"
    if findings.one_at_a_time and summed_states(player.task) > _MOST_STATES_ONE_AT_A_TIME:
        return "there are too many states to ask about each in a call of its own"
    return None


def _some_slots(player: Player, policy: Policy, seed: int) -> PlayedSlots | None:
    """Slots for advice, where an exact result has played none. With queues the advice needs none."""
    if player.task.traffic.has_queues:
        return None
    rng = stream(seed, TUNING)
    channel, *_ = sample_slots(player.task, TRIED_SLOTS, rng)
    return PlayedSlots(channel.gains, np.asarray(policy.act(channel.observations, None if player.greedy else rng)))


def _notes_on(player: Player, findings: Findings) -> list[str]:
    task = player.task
    notes = list(player.notes)
    if findings.one_at_a_time:
        notes.append(_ONE_AT_A_TIME_NOTE)
    if findings.policy_type is PolicyType.STATEFUL and not player.can_start_afresh:
        notes.append(_ONE_RUN_NOTE)
    if caveat := task.channel_type.caveat(task.scenario):
        notes.append(caveat)
    made_for = player.adapter.made_for
    if made_for is not None and (differences := _differences(made_for, task.scenario)):
        notes.append(f"This policy was made for another scenario: {differences}.")
        warnings.warn(notes[-1], NoteWarning, stacklevel=4)
    return notes


def _differences(made_for: Scenario, scored_on: Scenario) -> str:
    """The fields that differ, as text. A recording's part does not count: a policy is meant for other samples."""
    return "; ".join(
        f"{name} was {checks.show(value)} and is {checks.show(getattr(scored_on, name))}"
        for name, value in made_for.to_dict().items()
        if name in MODEL_FIELDS and name != "recorded_part" and value != getattr(scored_on, name)
    )


def try_policy(target: Target, policy: PolicyLike) -> None:
    """Ask a user's policy for some actions, so that a mistake shows before any long solve."""
    with _playing(target, policy) as player:
        probe(player)


def as_policy(target: Target, policy: PolicyLike) -> Policy:
    """What `evaluate` takes, as a `Policy` in the env's own spaces. Refuses one that depends on more than the state."""
    player = Player(target, policy, deterministic=True)
    if isinstance(player.adapter, OwnPolicyAdapter):
        return player.adapter.policy
    if player.needs_users_env or player.adapter.policy_type(True) >= PolicyType.RECURRENT:
        raise ValueError(
            f"This policy's action may depend on {', '.join(player.stack.unknown) or 'its memory or its masks'}, and "
            "not on the state alone: pass a function from a batch of states to a batch of power levels."
        )
    return player.as_policy()


def seconds_per_decision(scenario: Target, policy: PolicyLike) -> float:
    """The mean processor time of a policy for one observation at a time, as a base station would ask.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        policy: Anything that `evaluate` takes, if its action depends on the observation alone.

    Returns:
        Seconds, over up to 300 decisions after one to warm up.
    """
    observations = some_observations(as_task(scenario), _TIMED_DECISIONS + 1, stream(0, SCORING))[:, None]
    with _playing(scenario, policy) as player:
        timed = policy if isinstance(policy, Policy) else as_policy(scenario, policy)
        timed = copy.copy(timed) if player.can_start_afresh else timed  # such as a policy with virtual queues
        draws = None if timed.greedy_by_default else np.random.default_rng(0)
        timed.act(observations[0], draws)
        began = time.process_time()
        for done, observation in enumerate(observations[1:], 1):
            timed.act(observation, draws)
            if done >= _FEWEST_TIMED_DECISIONS and time.process_time() - began > _MOST_TIMED_SECONDS:
                break
        return (time.process_time() - began) / done
