"""Finding out, by asking it, what a user's policy depends on beside the present observation.

There are two questions. Does the policy have a memory, or draws of its own? And does its answer for one observation
depend on the other observations in the batch? A base station asks about one observation at a time, so a policy of the
second kind must be scored in that way. A rare exception can pass these tests unnoticed.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Ints
from solvers.policies.adapters import AdapterWrapper, Batch, PolicyAdapter, PolicyType, StepContext
from solvers.scoring.restarts import Restarts
from solvers.user_code.seeding import seeded_globals
from solvers.utils.sampling import some_observations

_ACTIONS = 8192  # the fewest that a test of memory compares
_STAYING = 0.8  # states linger, as they do in an episode
_ASKED_ALONE = 32
_FRESH_STARTS = 12
_CALLS = 64  # in a test of the batch


class Call(NamedTuple):
    """One question to a policy, and its answer."""

    observations: Batch
    context: StepContext
    actions: Batch

    def is_answered_alike(self, adapter: PolicyAdapter) -> bool:
        """Whether the policy gives the same answer now."""
        actions = adapter.act(copy.deepcopy(self.observations), self.context)
        return _same(actions, self.actions)


def _same(first: Batch, second: Batch) -> bool:
    if isinstance(first, dict | tuple):
        return data_equivalence(first, second, exact=True)
    return np.array_equal(_plain(first), _plain(second))


def _plain(actions: Batch) -> np.ndarray:
    return np.array(actions.detach().cpu().numpy() if hasattr(actions, "detach") else actions)


class Findings(NamedTuple):
    """What a policy's answers have shown."""

    policy_type: PolicyType
    one_at_a_time: bool = False
    """Whether the policy must be asked about one observation at a time."""
    known_call: Call | None = None
    """For a policy that has shown no memory: a call to repeat later, since a slow memory may show only then."""


class Recording(AdapterWrapper):
    """Keeps the calls that reach an adapter, in `calls`."""

    def __init__(self, inner: PolicyAdapter) -> None:
        super().__init__(inner, inner.spaces)
        self.calls: list[Call] = []

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        seen = copy.deepcopy(observations)
        actions = self.inner.act(observations, context)
        kept = copy.deepcopy(actions) if isinstance(actions, dict | tuple) else _plain(actions)
        self.calls.append(Call(seen, dataclasses.replace(context, starts=context.starts.copy()), kept))
        return actions


def is_greedy_in_tests(adapter: PolicyAdapter, greedy: bool) -> bool:
    """Draws that a policy declares are left out of the tests, since they would hide a memory."""
    return greedy or adapter.policy_type(greedy) is not PolicyType.DETERMINISTIC


def examine(restarts: Restarts, task: Task, greedy: bool, steps: int) -> Findings:
    """Test a policy that uses the env's own spaces. It is restarted only if its answers have differed.

    Args:
        restarts: The policy.
        task: What it is scored on.
        greedy: Whether it will be asked for its likeliest actions.
        steps: The length of an episode. The test lasts whole episodes, so that a memory stays in step.

    Raises:
        ValueError: The policy depends on its batch, and fails on a single observation.
    """
    if restarts.adapter.trusted:
        return Findings(restarts.adapter.policy_type(greedy))
    rows = max(_ASKED_ALONE, math.ceil(_ACTIONS / steps))
    findings, last_call = _test_memory(restarts.adapter, task, greedy, rows, steps)
    has_memory = findings.policy_type is PolicyType.STATEFUL
    calls = _calls_like(last_call, task, steps) if has_memory else [last_call]
    if not depends_on_batch(restarts, calls, has_memory, needs_proof=False):
        return findings

    restarts.ask_one_at_a_time()
    try:
        findings, _ = _test_memory(restarts.restarted(), task, greedy, rows=1, steps=steps)
    except Exception as error:  # a user's code may raise anything
        raise ValueError(
            "The policy's answer for one observation depends on the other observations in its batch, and on a single "
            f"observation it fails ({type(error).__name__}: {error}). A base station asks about one at a time, so "
            "scale the observations by fixed numbers, and call .eval() on a network that has batch normalisation."
        ) from error
    return findings._replace(one_at_a_time=True)


def _test_memory(adapter: PolicyAdapter, task: Task, greedy: bool, rows: int, steps: int) -> tuple[Findings, Call]:
    """Ask about the same states again and again, in other rows and after other states. Also returns the last call."""
    policy_type = adapter.policy_type(greedy)
    greedy = is_greedy_in_tests(adapter, greedy)
    rng = np.random.default_rng(0)
    calls = steps * math.ceil(max(_ACTIONS // rows, 100) / steps)
    observations = some_observations(task, max(2, rows * calls // 20), rng)
    known_actions = np.full((len(observations), task.scenario.users), -1)
    asked = rng.integers(len(observations), size=rows)
    differs = policy_type is PolicyType.STATEFUL
    for number in range(calls):
        if number and number % steps == 0 and differs:
            break
        asked = np.where(rng.random(rows) < _STAYING, asked, rng.integers(len(observations), size=rows))
        context = StepContext(greedy, rng, np.full(rows, number % steps == 0))
        levels = adapter.act(observations.take(asked, axis=0), context)
        earlier = known_actions.take(asked, axis=0)
        is_new = earlier[:, 0] < 0
        if is_new.any():
            known_actions[asked[is_new]] = levels[is_new]
            earlier = known_actions.take(asked, axis=0)
        differs = differs or not np.array_equal(earlier, levels)
    last_call = Call(observations[asked], context, levels)
    if differs or adapter.policy_type(greedy) is PolicyType.STATEFUL:
        return Findings(PolicyType.STATEFUL), last_call
    return Findings(policy_type, known_call=last_call), last_call


def _answers_alike_alone(adapter: PolicyAdapter, calls: Sequence[Call]) -> bool | None:
    """Whether a policy without memory answers some rows of some calls alike, one at a time. `None` if it fails."""
    rows = len(calls[0].observations)
    try:
        for place in np.unique(np.linspace(0, len(calls) * rows - 1, _ASKED_ALONE, dtype=int)).tolist():
            call = calls[place // rows]
            row = slice(place % rows, place % rows + 1)
            if not _same(adapter.act(call.observations[row].copy(), call.context.of_rows(row)), call.actions[row]):
                return False
    except Exception:  # a user's code may raise anything
        return None
    return True


def _calls_like(call: Call, task: Task, steps: int) -> list[Call]:
    """The start of an episode of random observations, in batches of the size of `call`. They have no answers."""
    rows = len(call.observations)
    rng = np.random.default_rng(1)
    batches = np.split(some_observations(task, _CALLS * rows, rng), _CALLS)
    contexts = [StepContext(call.context.greedy, rng, np.full(rows, step % steps == 0)) for step in range(_CALLS)]
    return [Call(batch, context, None) for batch, context in zip(batches, contexts, strict=True)]


def has_shown_memory(restarts: Restarts, calls: Sequence[Call]) -> bool:
    """Whether a policy answers some earlier calls differently in another order, or as the first that it ever gets."""
    shuffled = [calls[index] for index in np.random.default_rng(0).permutation(len(calls))]
    if not all(call.is_answered_alike(restarts.adapter) for call in shuffled):
        return True
    for call in shuffled[:_FRESH_STARTS]:
        with restarts.briefly_as_at_first():
            if not call.is_answered_alike(restarts.adapter):
                return True
    return False


def depends_on_batch(restarts: Restarts, calls: Sequence[Call], has_memory: bool, needs_proof: bool) -> bool:
    """Whether the answers in one row depend on the other rows.

    Args:
        restarts: The policy.
        calls: Consecutive questions, whose observations are arrays of several rows.
        has_memory: Whether the policy has shown a memory or draws. Each trial then starts from its first state.
            Otherwise `calls` must hold its answers.
        needs_proof: Count only an effect of the other rows that shows after the first call. Otherwise a policy also
            counts if it does not repeat itself after a restart, or if it acts differently in a batch of one.
    """
    if not has_memory and (are_alike := _answers_alike_alone(restarts.adapter, calls)) is not None:
        return not are_alike
    rows = len(calls[0].observations)

    def answers(shown: Ints, seed: int = 0) -> np.ndarray:
        """Shape (calls, rows, ...): the actions, where the batch holds the rows `shown` of each call."""
        rng = np.random.default_rng(seed)
        with seeded_globals(seed):
            adapter = restarts.restarted(rng) if has_memory else restarts.adapter
            contexts = [dataclasses.replace(call.context.of_rows(shown), rng=rng) for call in calls]
            batches = [call.observations[shown] for call in calls]
            if needs_proof:
                batches[0] = calls[0].observations.copy()
            return np.array([_plain(actions) for actions in map(adapter.act, batches, contexts)])

    all_rows = np.arange(rows)
    usual = answers(all_rows)
    if not _same(usual, answers(all_rows)):
        return not needs_proof
    for is_kept in (all_rows % 2 == 1, all_rows == rows - 1):  # the other rows become copies of a kept row
        if not _same(usual[:, is_kept], answers(np.where(is_kept, all_rows, is_kept.argmax()))[:, is_kept]):
            return True
    if needs_proof or not _same(usual, answers(all_rows, seed=1)):  # a smaller batch would get other draws
        return False
    try:
        return not _same(usual[:, -1:], answers(all_rows[-1:]))
    except Exception:  # it takes only whole batches, in which the rows have been shown to be independent
        return False
