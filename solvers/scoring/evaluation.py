"""`evaluate`: what a policy would do in an env, scored exactly where every wrapper is known."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from massive_mimo_env import Scenario
from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import MODEL_FIELDS
from massive_mimo_env.targets import Target, as_task
from solvers.optimum.dispatch import scorer_for
from solvers.optimum.score_reference import Scorer
from solvers.policies.adapters import OwnPolicyAdapter, PolicyType
from solvers.policies.base import Policy
from solvers.policies.conversion import PolicyLike
from solvers.scoring.layers import wrapper_stack
from solvers.scoring.placement import Placement
from solvers.scoring.result import Evaluation
from solvers.scoring.trial import trial_of
from solvers.utils.errors import NoteWarning


def evaluate(
    scenario: Target,
    policy: PolicyLike,
    *,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """The score, EE, rates and delays of a policy in an env.

    The result is exact where the policy has no memory and every wrapper of the env is known. Otherwise the policy is
    run behind those wrappers, and the result has intervals. The score is that of a policy which is asked about
    one observation at a time. Nothing of yours is copied, and afterwards the env is as it was. If the policy's answers
    depend on a state, then the plain data that the policy can reach is put back too.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. An env brings its channel and its wrappers.
        policy: One of this package's, a model with the `predict` of Stable-Baselines3, or a function from a batch
            of observations to a batch of actions. Or a function without parameters that builds a new one of those.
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
    task = as_task(scenario)
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**12)
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    with trial_of(scenario, policy, deterministic, samples, seed) as trial:
        trial.try_out()  # a mistake shows before any long solve
        result = trial.score(scorer_for(task))
    return _with_task_notes(result, scenario, trial.adapter.made_for)


def try_policy(target: Target, policy: PolicyLike) -> None:
    """Ask a user's policy for some actions, so that a mistake shows before any long solve."""
    with left_as_it_was(policy, target):
        pass


def evaluate_with(
    target: Target,
    policy: PolicyLike,
    scorer: Scorer,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """`evaluate`, for a caller that already holds the task's `Scorer`."""
    with trial_of(target, policy, deterministic, samples, seed) as trial:
        result = trial.score(scorer)
    return _with_task_notes(result, target, trial.adapter.made_for)


def _with_task_notes(result: Evaluation, target: Target, made_for: Scenario | None) -> Evaluation:
    task = as_task(target)
    notes = list(result.notes)
    if caveat := task.channel_type.caveat(task.scenario):
        notes.append(caveat)
    if made_for is not None and (differences := _differences(made_for, task.scenario)):
        notes.append(f"This policy was made for another scenario: {differences}.")
        warnings.warn(notes[-1], NoteWarning, stacklevel=3)
    return dataclasses.replace(result, notes=tuple(notes))


@contextmanager
def left_as_it_was(policy: PolicyLike, target: Target) -> Iterator[None]:
    """For other code than `evaluate` that asks a user's policy for actions. A state is put back, as it is there."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=NoteWarning)  # scoring gives them
        with trial_of(target, policy) as trial:
            trial.try_out()
            yield


def as_policy(target: Target, policy: PolicyLike) -> Policy:
    """What `evaluate` takes, as a `Policy` in the env's own spaces. Refuses one that depends on more than the state."""
    stack = wrapper_stack(target)
    placement = Placement(as_task(target), stack)
    adapter = placement.adapter_of(policy)
    if not isinstance(adapter, OwnPolicyAdapter):
        placement.check_wrappers(adapter, greedy=True)
        hidden = [name for name, transforms in stack.unknown.items() if transforms]
        if hidden or adapter.policy_type(True) is PolicyType.STATEFUL or (stack.masks and adapter.takes_masks):
            raise ValueError(
                f"This policy's action depends on {', '.join(hidden) or 'its memory or its masks'}, and not on the "
                "state alone: pass a function from a batch of states to a batch of power levels."
            )
    return placement.as_policy(adapter, placement.in_own_spaces(adapter))


def _differences(made_for: Scenario, scored_on: Scenario) -> str:
    """The fields that differ, as text. A recording's part does not count: a policy is meant for other samples."""
    return "; ".join(
        f"{name} was {checks.show(value)} and is {checks.show(getattr(scored_on, name))}"
        for name, value in made_for.to_dict().items()
        if name in MODEL_FIELDS and name != "recorded_part" and value != getattr(scored_on, name)
    )
