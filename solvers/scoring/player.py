"""`Player`: the one way from a user's policy and an env's wrappers to power levels.

`evaluate`, a study and a live run all play through a `Player`, so they all refuse the same things.
"""

import copy
import ctypes
import math
from typing import TYPE_CHECKING

import numpy as np

from massive_mimo_env.spaces import encoding_for
from massive_mimo_env.targets import Target, as_task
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
from solvers.policies.models import WRAPPERS_ATTRIBUTE, is_sb3, normaliser_of, stored_scenario
from solvers.policies.teams import ByCell, Team, cell_spaces_of, own_cell_spaces
from solvers.scoring.stepping import rollout_in
from solvers.scoring.wrappers import WrapperStack, wrapper_stack

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_TRIAL_EPISODES = 10
_TRIAL_STEPS = 100
_PASS_IT = (
    "Pass an env that has the same layers, such as model.get_env(), or a function that applies the same transformation."
)


class Player:
    """A policy, fitted to the spaces of an env and of its wrappers.

    Args:
        target: The task, or an env of the task with any wrappers.
        policy: Anything that `evaluate` takes.
        deterministic: As for `evaluate`.

    Attributes:
        task: The target's task.
        stack: The target's wrappers. There are none if the user named only a task.
        adapter: The policy, in its own spaces.
        actor: The policy, in the spaces in which it is played. If `needs_users_env`, those are the spaces of the env's
            outermost layer. Otherwise the known wrappers are folded in, and they are the spaces of the bare env.
        needs_users_env: Whether only the user's own env can show what the policy would do.
        can_start_afresh: Whether `new_actor` gives independent copies of the policy.
        greedy: Whether the policy takes its likeliest actions.
        notes: What a reader should know of how it is played.

    Raises:
        ValueError: The policy's spaces do not fit, or it is a model that may lack a wrapper of its training.
    """

    def __init__(self, target: Target, policy: PolicyLike, deterministic: bool | None = None) -> None:
        self.task = as_task(target)
        self.stack = wrapper_stack(target)
        if type(policy) is ConstantPolicy and policy.scenario == self.task.scenario:  # it suits any channel
            policy = ConstantPolicy(self.task, policy.level_probabilities)
        self._policy = policy
        self.adapter = self._adapter_of(policy)
        self.greedy = self.adapter.greedy_by_default if deterministic is None else bool(deterministic)
        own_spaces = own_cell_spaces(self.task) if isinstance(self.adapter, Team) else Spaces.of(self.task)
        self.notes = _check_wrappers(self.stack, self.adapter, own_spaces, self.greedy)
        self.needs_users_env = bool(self.stack.unknown) or (self.stack.masks and self.adapter.takes_masks)
        self.actor = self._placed(self.adapter)
        is_ours_with_memory = self._is_ours and self.adapter.policy_type(self.greedy) is PolicyType.STATEFUL
        self.can_start_afresh = builds_a_policy(policy) or is_ours_with_memory

    def new_actor(self) -> PolicyAdapter:
        """The `actor` of a new policy: one that the user's function builds, or a copy of one of this package's."""
        policy = self._policy if builds_a_policy(self._policy) else copy.copy(self._policy)
        return self._placed(self._adapter_of(policy))

    def as_policy(self, actor: PolicyAdapter | None = None) -> Policy:
        """An actor in the bare env's spaces, by default `actor`, as a `Policy`. Tables keep their faster class."""
        if isinstance(self.adapter, OwnPolicyAdapter) and self._is_ours:
            return self.adapter.policy
        return AdaptedPolicy(self.task, actor or self.actor)

    @property
    def _is_ours(self) -> bool:
        return isinstance(self.adapter, OwnPolicyAdapter) and self.adapter.trusted

    @property
    def _is_per_cell(self) -> bool:
        return hasattr(self.stack.env, "possible_agents")

    def _adapter_of(self, policy: PolicyLike) -> PolicyAdapter:
        return adapt_policy(policy, self._outer_spaces(), own_normaliser=not self.stack.normalisers)

    def _outer_spaces(self) -> Spaces:
        """One env's spaces, at its outermost layer. A per-cell env has the whole network's, encoded as a cell's."""
        own = Spaces.of(self.task)
        if not self._is_per_cell:
            shown = map(self.stack.outer_space, Spaces._fields)
            return Spaces._make(space if outer is None else outer for space, outer in zip(own, shown, strict=True))
        first_cell = next(iter(cell_spaces_of(self.stack.env).values()))
        own_cell = own_cell_spaces(self.task)
        spaces = []
        for name, whole, cell_shown, cell_own in zip(Spaces._fields, own, first_cell, own_cell, strict=True):
            encoding = encoding_for(cell_shown, cell_own, name)
            spaces.append(type(encoding)(whole, name).space if encoding else whole)
        return Spaces(*spaces)

    def _placed(self, adapter: PolicyAdapter) -> PolicyAdapter:
        own = Spaces.of(self.task)
        if self.needs_users_env and self._is_per_cell:
            return ByCell(adapter, self.task, cell_spaces_of(self.stack.env))
        if self.needs_users_env:
            return Translated(adapter, self._outer_spaces(), own)
        normalisers = self.stack.normalisers
        if normalisers and adapter.spaces.observation == normalisers[0].observation_space:
            adapter = Normalised(adapter, normalisers[0])
        return Translated(adapter, own, own)


def record_wrappers(policy: object) -> None:
    """Let a model remember the unknown layers of its env, which Stable-Baselines3 does not save with the model."""
    if is_sb3(policy):
        setattr(policy, WRAPPERS_ATTRIBUTE, list(wrapper_stack(getattr(policy, "env", None)).unknown))


def _check_wrappers(stack: WrapperStack, adapter: PolicyAdapter, own: Spaces, greedy: bool) -> list[str]:
    """Refuse a model that would be scored without a layer that it may need. Returns notes on how it is scored.

    `own` are the spaces of the bare env, or of one of its cells for a team.
    """
    notes = []
    for model in adapter.models:
        trained = wrapper_stack(getattr(model, "env", None))
        layers = dict.fromkeys(getattr(model, WRAPPERS_ATTRIBUTE, ()), False) | trained.unknown
        missing = {name: transforms for name, transforms in layers.items() if name not in stack.unknown}
        if normaliser_of(model) and not stack.normalisers:
            missing.pop("VecNormalize", None)
            if stack.unknown or missing:  # one of them may normalise already, or lie above it
                raise ValueError(f"The model is trained behind VecNormalize, which this env lacks. {_PASS_IT}")
            notes.append("The model sees its observations through the VecNormalize that it is trained behind.")
        lacks_masks = adapter.takes_masks and not stack.masks
        if lacks_masks and trained.env is None and stored_scenario(model) is None:  # our recipes use no masks
            raise ValueError(
                "The model takes action masks, and this env has none. Pass an env with the action_masks of its "
                "training or, if it had none, the function lambda seen: model.predict(seen, deterministic=True)[0]."
            )
        masked = lacks_masks and trained.masks
        if masked or missing:
            can_be_tried = not stack.unknown and not any(missing.values()) and (greedy or not masked)
            if not (can_be_tried and _acts_the_same(model)):
                names = ", ".join([*missing, *["action masks"] * masked])
                raise ValueError(
                    f"The model is trained behind {names}, which this env lacks, so its score may be wrong. {_PASS_IT}"
                )
        if not (stack.normalisers or normaliser_of(model)):
            _check_last_observation(model, stack, own)
        if trained.env is None and not stack.unknown:
            notes += _assumed_encodings(model, stack, own)
    return notes


def _acts_the_same(model: "BaseAlgorithm") -> bool:
    """Whether a model's unknown wrappers leave its levels alone, as one for logs or rewards does.

    A copy of the training env is played, so that the user's training goes on as it would have.
    """
    trained = wrapper_stack(model.env)
    if model.env is None or trained.remotes:
        return False
    rng = np.random.default_rng(0)
    copies: dict[int, object] = {id(env._simulator): None for env in trained.base_envs}  # a rollout brings its own
    try:
        own = Spaces.of(as_task(model.env))
        bare = Translated(adapt_policy(model, own), own, own)
        copied = wrapper_stack(copy.deepcopy(model.env, copies))
    except Exception:  # it is the env of a team, or it holds what cannot be copied, such as a file
        return False
    finally:
        for each in (each for each in copies.values() if hasattr(each, "__del__")):
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(each))  # finalising it could close what the original owns
    wrapped = adapt_policy(model, own, own_normaliser=False)
    with rollout_in(copied, rng) as rollout:
        episodes = range(math.ceil(_TRIAL_EPISODES / rollout.envs))
        played = [slots for _ in episodes for slots in rollout.episode(wrapped, True, _TRIAL_STEPS, _TRIAL_STEPS)]
    for slots in played:
        for age in np.unique(slots.ages):  # in order, for a model with memory
            rows = slots.ages == age
            levels = bare.act(slots.states[rows], StepContext(True, rng, np.full(rows.sum(), age == 0)))
            if not np.array_equal(levels, slots.levels[rows]):
                return False
    return True


def _check_last_observation(model: "BaseAlgorithm", stack: WrapperStack, own: Spaces) -> None:
    """A saved model keeps no wrappers, but it does keep the last observation that it learned from."""
    last = getattr(model, "_last_obs", None)
    encoding = encoding_for(model.observation_space, own.observation, "observation")
    if not isinstance(last, np.ndarray):
        on_policy = hasattr(model, "rollout_buffer") and model.observation_space.dtype == np.float32
        if on_policy and getattr(model, "_last_original_obs", None) is not None:
            raise ValueError(f"The model was trained behind VecNormalize, which this env lacks. {_PASS_IT}")
        return
    text = "The model was trained on observations that this env does not give, as from VecNormalize"
    if stack.unknown or encoding is None:
        is_loaded = getattr(model, "env", None) is None
        if is_loaded and not all(model.observation_space.contains(row) for row in last):
            raise ValueError(f"{text}. {_PASS_IT}")
        return
    try:
        encoding.decode(last, (len(last),))
    except ValueError:
        raise ValueError(
            f"{text}. Pass an env that has the same layers, such as VecNormalize.load(path, envs); "
            "on the command line, give --normalizer."
        ) from None


def _assumed_encodings(model: "BaseAlgorithm", stack: WrapperStack, own: Spaces) -> list[str]:
    notes = []
    for name, ours in zip(Spaces._fields, own, strict=True):
        theirs = getattr(model, f"{name}_space")
        shown = stack.outer_space(name)
        if (
            theirs.dtype == np.float32
            and theirs not in (shown, ours)
            and not hasattr(stack.env, "possible_agents")
            and encoding_for(theirs, ours, name)
        ):
            notes.append(f"The model's {name}s are taken to be those of Box{name.title()}.")
    return notes
