"""`evaluate`: what a policy would do in an env, scored exactly where every wrapper is known."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import MODEL_FIELDS
from massive_mimo_env.spaces import encoding_for
from massive_mimo_env.targets import Target, as_task
from solvers.optimum.dispatch import exact_method_for, scorer_for, why_not_exact
from solvers.optimum.score_reference import Scorer
from solvers.policies.adapters import (
    AdaptedPolicy,
    Normalised,
    OwnPolicyAdapter,
    PolicyAdapter,
    PolicyType,
    Spaces,
    StepContext,
    Translated,
)
from solvers.policies.base import ConstantPolicy, Policy
from solvers.policies.conversion import PolicyLike, adapt_policy, builds_a_policy
from solvers.policies.teams import ByCell, Team, cell_spaces_of, own_cell_spaces
from solvers.scoring import monte_carlo
from solvers.scoring.env_state import seeded_globals
from solvers.scoring.estimates import exact_evaluation, sampled_evaluation
from solvers.scoring.layers import WrapperStack, wrapper_stack
from solvers.scoring.policy_types import tested_policy_type
from solvers.scoring.reach import Reach
from solvers.scoring.restarts import Restarts
from solvers.scoring.result import Evaluation
from solvers.scoring.rollout_statistics import RolloutStatistics
from solvers.scoring.saved_state import SavedState
from solvers.scoring.wrapper_check import check_wrappers
from solvers.utils.errors import NoteWarning
from solvers.utils.sampling import some_observations

_PROBED_ENVS = 8
_TRIED_SLOTS = 11  # unlike any usual number of users, so that a swap of the axes shows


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
    run behind those wrappers, and the result has intervals. Nothing of yours is copied. Afterwards, the env and
    the plain data that the policy can reach are as they were.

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
        SlowMixingError: Its queues settle too slowly for an exact result with a bound on its error.

    Example:
        >>> level_12 = lambda observations: np.full((len(observations), 2), 12)
        >>> evaluate("MassiveMIMO-v0", level_12).verdict
        'missed'
    """
    task = as_task(scenario)
    samples = None if samples is None else checks.integer("samples", samples, 30, 10**12)
    seed = checks.integer("seed", seed, 0, 2**63 - 1)
    try_policy(scenario, policy)
    return evaluate_with(scenario, policy, scorer_for(task), deterministic, samples, seed)


def try_policy(target: Target, policy: PolicyLike) -> None:
    """Ask a user's policy for a few actions, so that a mistake shows before any long solve."""
    task = as_task(target)
    stack = wrapper_stack(target)
    with _borrowed(task, stack, policy, seed=0) as (adapter, restarts_in):
        if adapter.trusted or stack.unknown or stack.masks:  # unknown wrappers would have to be run for that
            return
        restarts = restarts_in(_in_own_spaces)
        if restarts.builds or not restarts.unknown_classes(adapter, iterators_only=True):
            rng = np.random.default_rng(0)
            context = StepContext(True, rng, np.ones(_TRIED_SLOTS, dtype=bool))
            restarts.restarted(rng).act(some_observations(task, _TRIED_SLOTS, rng), context)


def evaluate_with(
    target: Target,
    policy: PolicyLike,
    scorer: Scorer,
    deterministic: bool | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """`evaluate`, for a caller that already holds the task's `Scorer`."""
    task = as_task(target)
    stack = wrapper_stack(target)
    rng = np.random.default_rng(seed)
    scenario = task.scenario
    with _borrowed(task, stack, policy, seed) as (adapter, restarts_in):
        greedy = adapter.greedy_by_default if deterministic is None else bool(deterministic)
        own = own_cell_spaces(task) if isinstance(adapter, Team) else Spaces.of(task)
        notes = check_wrappers(stack, adapter, own, greedy)
        if stack.unknown or (stack.masks and adapter.takes_masks):
            statistics = RolloutStatistics(task, scorer)
            runnable = _to_run(statistics, stack, restarts_in(_in_outer_spaces), greedy)
            monte_carlo.run_episodes(statistics, stack, runnable, greedy, samples, rng)
            result = statistics.result(f"because it was run through {', '.join(stack.unknown) or 'its action masks'}")
        else:
            restarts = restarts_in(_in_own_spaces)
            result = _evaluate_bare(task, scorer, stack, adapter, restarts, greedy, samples, rng, seed)
    if caveat := task.channel_type.caveat(scenario):
        notes.append(caveat)
    if adapter.made_for is not None and (differences := _differences(adapter.made_for, scenario)):
        notes.append(f"This policy was made for another scenario: {differences}.")
        warnings.warn(notes[-1], NoteWarning, stacklevel=3)
    return dataclasses.replace(result, notes=(*result.notes, *notes))


_InSpaces = Callable[[Task, WrapperStack, PolicyAdapter], PolicyAdapter]


@contextmanager
def _borrowed(
    task: Task, stack: WrapperStack, policy: PolicyLike, seed: int
) -> Iterator[tuple[PolicyAdapter, Callable[[_InSpaces], Restarts]]]:
    """Yield a policy's adapter, and a way to restart it in some spaces. Afterwards all is put back as it was."""
    with seeded_globals(seed):
        adapter = _adapter(task, stack, policy)
        if adapter.outlasts_episodes() is False:  # its code is known, and changes only a network's mode
            reach = Reach(*(getattr(model, "policy", model) for model in adapter.models))
            env_reach = Reach()
        else:
            reach = Reach(policy, adapter, outside=stack.layers)
            env_reach = Reach(*stack.layers)
        with SavedState(env_reach), SavedState(reach) as state:
            yield (
                adapter,
                lambda in_spaces: Restarts(
                    lambda: in_spaces(task, stack, _adapter(task, stack, policy)),
                    state,
                    lambda restarted: Reach(policy, restarted, outside=stack.layers),
                    builds_a_policy(policy),
                ),
            )


@contextmanager
def left_as_it_was(policy: PolicyLike) -> Iterator[None]:
    """For other code than `evaluate` that asks a user's policy for actions."""
    with seeded_globals(0), SavedState(Reach(policy)):
        yield


def as_policy(target: Target, policy: PolicyLike) -> Policy:
    """What `evaluate` takes, as a `Policy` in the env's own spaces. Refuses one that depends on more than the state."""
    task = as_task(target)
    stack = wrapper_stack(target)
    adapter = _adapter(task, stack, policy)
    if not isinstance(adapter, OwnPolicyAdapter):
        check_wrappers(stack, adapter, own_cell_spaces(task) if isinstance(adapter, Team) else Spaces.of(task), True)
        hidden = [name for name, transforms in stack.unknown.items() if transforms]
        if hidden or adapter.policy_type(True) is PolicyType.STATEFUL or (stack.masks and adapter.takes_masks):
            raise ValueError(
                f"This policy's action depends on {', '.join(hidden) or 'its memory or its masks'}, and not on the "
                "state alone: pass a function from a batch of states to a batch of power levels."
            )
    return _policy(task, adapter, _in_own_spaces(task, stack, adapter))


def _spaces(task: Task, stack: WrapperStack) -> Spaces:
    """One env's spaces, at its outermost layer. A per-cell env has the whole network's, encoded as its cells' are."""
    own = Spaces.of(task)
    spaces = []
    if hasattr(stack.env, "possible_agents"):
        first_cell = next(iter(cell_spaces_of(stack.env).values()))
        for name, whole, cell_shown, cell_own in zip(
            Spaces._fields, own, first_cell, own_cell_spaces(task), strict=True
        ):
            encoding = encoding_for(cell_shown, cell_own, name)
            spaces.append(type(encoding)(whole, name).space if encoding else whole)
    else:
        for name, space in zip(Spaces._fields, own, strict=True):
            shown = stack.outer_space(name)
            spaces.append(space if shown is None else shown)
    return Spaces(*spaces)


def _adapter(task: Task, stack: WrapperStack, policy: PolicyLike) -> PolicyAdapter:
    if type(policy) is ConstantPolicy and policy.scenario == task.scenario:  # it suits any channel
        policy = ConstantPolicy(task, policy.level_probabilities)
    return adapt_policy(policy, _spaces(task, stack), own_normaliser=not stack.normalisers)


def _in_outer_spaces(task: Task, stack: WrapperStack, adapter: PolicyAdapter) -> PolicyAdapter:
    """The adapter, in the spaces of the env's outermost layer."""
    if hasattr(stack.env, "possible_agents"):
        return ByCell(adapter, task, cell_spaces_of(stack.env))
    return Translated(adapter, _spaces(task, stack), Spaces.of(task))


def _in_own_spaces(task: Task, stack: WrapperStack, adapter: PolicyAdapter) -> PolicyAdapter:
    """The adapter behind the effect of known layers, in the env's own spaces."""
    if stack.normalisers and adapter.spaces.observation == stack.normalisers[0].observation_space:
        adapter = Normalised(adapter, stack.normalisers[0])
    return Translated(adapter, Spaces.of(task), Spaces.of(task))


def _policy(task: Task, adapter: PolicyAdapter, bare: PolicyAdapter) -> Policy:
    """Tables and constants keep their class, whose exact evaluation is faster."""
    return adapter.policy if isinstance(adapter, OwnPolicyAdapter) and adapter.trusted else AdaptedPolicy(task, bare)


def _evaluate_bare(
    task: Task,
    scorer: Scorer,
    stack: WrapperStack,
    adapter: PolicyAdapter,
    restarts: Restarts,
    greedy: bool,
    samples: int | None,
    rng: np.random.Generator,
    seed: int,
) -> Evaluation:
    """Every layer is known, so an exact evaluation or a batch of bare envs can stand in for the user's env."""
    scenario = task.scenario
    statistics = RolloutStatistics(task, scorer)
    bare = _in_own_spaces(task, stack, adapter)
    why_sampled = why_not_exact(task)
    count, steps = monte_carlo.own_batch(statistics, stack.episode_steps, samples)
    tested = bare if adapter.trusted else restarts.restarted(np.random.default_rng(0))
    policy_type = tested_policy_type(tested, task, greedy, count, steps)
    if why_sampled is None and policy_type <= PolicyType.STOCHASTIC:
        method = exact_method_for(task)
        policy = _policy(task, adapter, bare)
        if method.can_evaluate(scenario, policy, greedy):
            return exact_evaluation(scenario, scorer, method.evaluate(scenario, policy, greedy))
        why_sampled = "the policy draws among too many joint actions to add them up"
    if policy_type is PolicyType.STATEFUL:
        why_sampled = "the policy has a memory, or draws of its own"
    why_sampled = why_sampled or "the policy's probabilities are not known"
    if policy_type is not PolicyType.STATEFUL and not task.traffic.has_queues:
        found = monte_carlo.sample_independent_slots(
            task, scorer, _policy(task, adapter, bare), greedy, samples, rng, seed
        )
        note = f"Sampled from {found.slots:,} slots, with 95% confidence intervals, because {why_sampled}."
        return sampled_evaluation(scenario, scorer, found, [note])
    probed = monte_carlo.bare_envs(task, min(count, _PROBED_ENVS), steps)
    runnable = _to_run(statistics, probed, restarts, greedy) if policy_type is PolicyType.STATEFUL else bare
    return monte_carlo.run_bare_envs(statistics, runnable, (count, steps), greedy, samples, rng).result(
        f"because {why_sampled}"
    )


def _to_run(
    statistics: RolloutStatistics, stack: WrapperStack, restarts: Restarts, greedy: bool
) -> PolicyAdapter | Restarts:
    """The adapter, unless its state outlasts episodes. If it cannot be restarted, the result has no intervals."""
    adapter = restarts.restarted()
    outlasts = adapter.outlasts_episodes()
    if outlasts is False:
        return adapter
    if restarts.builds or adapter.trusted:
        return restarts
    unknown = restarts.unknown_classes(adapter, iterators_only=True)
    if not unknown:
        outlasts = outlasts or monte_carlo.outlasts_episodes(stack, restarts, greedy)
        unknown = restarts.unknown_classes(adapter)
        # With no lasting state in sight and nothing unknown, only unseeded draws could make two runs differ.
        if not (outlasts or unknown) or monte_carlo.repeats_after_restart(stack, restarts, greedy):
            return restarts if outlasts else restarts.restarted()
    place = f"in its {' or '.join(unknown)}" if unknown else "somewhere, or it draws without a seed"
    statistics.why_no_interval = (
        f"the policy's state may outlast episodes, and some of it cannot be copied or put back: it lies {place}. "
        "Pass a function without parameters that builds a new policy, as in evaluate(env, lambda: MyPolicy())"
    )
    return restarts.restarted()


def _differences(made_for: Scenario, scored_on: Scenario) -> str:
    """The fields that differ, as text. A recording's part does not count: a policy is meant for other samples."""
    return "; ".join(
        f"{name} was {checks.show(value)} and is {checks.show(getattr(scored_on, name))}"
        for name, value in made_for.to_dict().items()
        if name in MODEL_FIELDS and name != "recorded_part" and value != getattr(scored_on, name)
    )
