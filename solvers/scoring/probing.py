"""Finding out whether a policy's action depends on the observation alone, by asking about some states twice.

The questions come in other orders and in other batches. Nothing of the policy is read, copied or put back. A rare
exception can pass unnoticed, so a policy that is known to have a memory should be given as a function that builds it.
"""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Ints
from solvers.optimum.sampling import some_observations
from solvers.policies.adapters import AdapterWrapper, Batch, PolicyAdapter, PolicyType, StepContext
from solvers.scoring.player import Player
from solvers.scoring.stepping import require_slots, rollout_in

_STATES = 400
_STATES_ASKED_ALONE = 40
_ROUNDS_ALONE = 3
_BATCHES = 8
_BATCH_SIZE = 1024
_STEPS_IN_USERS_ENV = 100


class Call(NamedTuple):
    """One question to a policy, and its answer."""

    observations: Batch
    context: StepContext
    actions: Batch

    def is_answered_alike(self, actor: PolicyAdapter) -> bool:
        """Whether the policy gives the same answer now."""
        actions = _plain(actor.act(copy.deepcopy(self.observations), self.context))
        if isinstance(actions, np.ndarray):
            return np.array_equal(actions, self.actions)
        return data_equivalence(actions, self.actions, exact=True)


def _plain(actions: Batch) -> Batch:
    """A copy of some actions, without tensors."""
    if isinstance(actions, dict | tuple):
        return copy.deepcopy(actions)
    return np.array(actions.detach().cpu().numpy() if hasattr(actions, "detach") else actions)


class Findings(NamedTuple):
    """What a policy's answers have shown."""

    policy_type: PolicyType
    one_at_a_time: bool = False
    """Whether its answer for one observation depends on the rest of its batch. A base station asks about one."""
    known_call: Call | None = None
    """For a policy whose answers agreed: a call to repeat after scoring, since a slow memory may show only then."""


def probe(player: Player) -> Findings:
    """Find out what a player's action depends on.

    Raises:
        ValueError: The policy depends on its batch, and cannot be asked about a single observation.
    """
    if player.can_start_afresh:
        return Findings(PolicyType.STATEFUL)
    declared = player.actor.policy_type(player.greedy)
    if player.actor.trusted or declared is PolicyType.STATEFUL:
        return Findings(declared)
    greedy = player.greedy or declared is not PolicyType.DETERMINISTIC  # declared draws would hide a memory
    return _probe_in_users_env(player, greedy) if player.needs_users_env else _probe_on_states(player, greedy)


class _Questions:
    """Asks about states of the bare env, and keeps the first answer for each."""

    def __init__(self, player: Player, greedy: bool) -> None:
        self._actor = player.actor
        self._greedy = greedy
        self._rng = np.random.default_rng(0)
        self._states = some_observations(player.task, _STATES, self._rng)
        self._answers = np.full((_STATES, player.task.scenario.users), -1)
        self.last_call: Call | None = None

    def agree_alone(self) -> bool:
        """Whether the policy keeps to its answers, when it is asked about one state at a time."""
        order = self._rng.permutation(np.arange(_STATES_ASKED_ALONE).repeat(_ROUNDS_ALONE))
        return all(map(self._agree, order[:, None]))

    def agree_in_batches(self) -> bool:
        """The same for batches. Each is from another range of the states, so that the batches' means differ."""
        ranges = np.linspace(_STATES_ASKED_ALONE, _STATES, _BATCHES, dtype=int)
        return all(self._agree(self._rng.integers(states, size=_BATCH_SIZE)) for states in ranges)

    def _agree(self, asked: Ints) -> bool:
        # A recurrent model is told each time that an episode starts, so only another kind of memory can show.
        starts = self.last_call is None or self._actor.policy_type(self._greedy) is PolicyType.RECURRENT
        context = StepContext(self._greedy, self._rng, np.full(len(asked), starts))
        levels = self._actor.act(self._states.take(asked, axis=0), context)
        self.last_call = Call(self._states.take(asked, axis=0), context, levels)
        is_new = self._answers[asked, 0] < 0
        if is_new.any():
            self._answers[asked[is_new]] = levels[is_new]
        return np.array_equal(self._answers.take(asked, axis=0), levels)


def _probe_on_states(player: Player, greedy: bool) -> Findings:
    """Single states come first, so that a policy with a memory never meets a batch."""
    questions = _Questions(player, greedy)
    failure = None
    try:
        if not questions.agree_alone():
            return Findings(PolicyType.STATEFUL)
    except Exception as error:  # a user's code may raise anything, and may still work on batches
        failure = error
    one_at_a_time = not questions.agree_in_batches()
    if one_at_a_time and failure:
        raise ValueError(
            "The policy's answer for one observation depends on the other observations in its batch, and on a single "
            f"observation it fails ({type(failure).__name__}: {failure}). A base station asks about one at a time, so "
            "scale the observations by fixed numbers, and call .eval() on a network that has batch normalisation."
        ) from failure
    if one_at_a_time and not questions.agree_alone():  # the batches have brought out a slow memory
        return Findings(PolicyType.STATEFUL)
    policy_type = player.actor.policy_type(player.greedy)
    return Findings(policy_type, one_at_a_time, None if policy_type is PolicyType.RECURRENT else questions.last_call)


class _Recording(AdapterWrapper):
    """Keeps the calls that reach an adapter, in `calls`."""

    def __init__(self, inner: PolicyAdapter) -> None:
        super().__init__(inner, inner.spaces)
        self.calls: list[Call] = []

    @override
    def act(self, observations: Batch, context: StepContext) -> Batch:
        seen = copy.deepcopy(observations)
        actions = self.inner.act(observations, context)
        self.calls.append(Call(seen, dataclasses.replace(context, starts=context.starts.copy()), _plain(actions)))
        return actions


def _probe_in_users_env(player: Player, greedy: bool) -> Findings:
    """Unknown wrappers may show the policy anything, so the questions come from a short run of the env."""
    actor = player.actor
    recording = _Recording(actor)
    rng = np.random.default_rng(0)
    with rollout_in(player.stack, rng) as rollout:
        require_slots(len(list(rollout.episode(recording, greedy, _STEPS_IN_USERS_ENV))), player.stack)
    calls = recording.calls
    policy_type = actor.policy_type(player.greedy)
    if policy_type is PolicyType.RECURRENT:  # its episode is repeated from the start
        return Findings(policy_type if all(call.is_answered_alike(actor) for call in calls) else PolicyType.STATEFUL)
    if not all(calls[index].is_answered_alike(actor) for index in rng.permutation(len(calls))):
        return Findings(PolicyType.STATEFUL)
    if rollout.envs > 1 and any(_depends_on_batch(actor, call) for call in calls[:_BATCHES]):
        raise ValueError(
            "The policy's answer for one observation depends on the other observations in its batch, and this "
            "vector env would ask about many at once. A base station asks about one at a time: pass a single env "
            "with the same wrappers."
        )
    return Findings(policy_type, known_call=calls[-1])


def _depends_on_batch(actor: PolicyAdapter, call: Call) -> bool:
    """Whether some answers change when the other rows of their batch become copies of one row."""
    if not isinstance(call.observations, np.ndarray) or not isinstance(call.actions, np.ndarray):
        return False
    rows = np.arange(len(call.observations))
    shown = np.where(rows % 2, rows, 1)
    return not Call(call.observations[shown], call.context.of_rows(shown), call.actions[shown]).is_answered_alike(actor)
