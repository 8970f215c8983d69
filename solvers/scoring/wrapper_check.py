"""Whether a model is scored behind the layers that it was trained behind."""

import itertools
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from massive_mimo_env.spaces import encoding_for
from massive_mimo_env.targets import as_task
from solvers.policies.adapters import PolicyAdapter, Spaces, StepContext, Translated
from solvers.policies.conversion import adapt_policy
from solvers.policies.models import WRAPPERS_ATTRIBUTE, is_sb3, normaliser_of, stored_scenario
from solvers.scoring.layers import WrapperStack, wrapper_stack
from solvers.scoring.monte_carlo import run_rounds
from solvers.user_code.reach import Reach

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_TRIAL_EPISODES = 10
_PASS_IT = (
    "Pass an env that has the same layers, such as model.get_env(), or a function that applies the same transformation."
)


def record_wrappers(policy: object) -> None:
    """Let a model remember the unknown layers of its env, which Stable-Baselines3 does not save with the model."""
    if is_sb3(policy):
        setattr(policy, WRAPPERS_ATTRIBUTE, list(wrapper_stack(getattr(policy, "env", None)).unknown))


def check_wrappers(stack: WrapperStack, adapter: PolicyAdapter, own: Spaces, greedy: bool) -> list[str]:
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
        elif not stack.normalisers:
            _check_last_observation(model, stack, own)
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
        if trained.env is None and not stack.unknown:
            notes += _assumed_encodings(model, stack, own)
    return notes


def _acts_the_same(model: "BaseAlgorithm") -> bool | None:
    """Whether the model's own env gets the levels that the bare env would; `None` if that is not known."""
    trained = wrapper_stack(model.env)
    # Running an env that holds a file or a process would leave traces.
    if model.env is None or trained.remotes or Reach(*trained.layers, outside=trained.base_envs).unknown:
        return None
    try:
        task = as_task(model.env)
    except ValueError:  # it is the env of a team
        return None
    own = Spaces.of(task)
    rng = np.random.default_rng(0)
    episodes = 0
    agreed = 0
    slots = 0
    try:
        bare = Translated(adapt_policy(model, own), own, own)
    except ValueError:
        return False
    adapters = itertools.repeat(adapt_policy(model, own, own_normaliser=False))
    with closing(run_rounds(trained, adapters, True, 100, rng)) as stretches:
        for stretch in stretches:
            episodes += stretch.episodes_ended
            if episodes >= _TRIAL_EPISODES:
                break
            if (recorded := stretch.slots) is not None:
                for age in np.unique(recorded.ages):  # in order, for a model with memory
                    rows = recorded.ages == age
                    levels = bare.act(recorded.states[rows], StepContext(True, rng, np.full(rows.sum(), age == 0)))
                    agreed += (levels == recorded.levels[rows]).all(axis=1).sum()
                    slots += rows.sum()
    return bool(agreed == slots)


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
