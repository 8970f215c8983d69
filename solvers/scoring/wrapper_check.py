"""Whether a model is scored behind the layers that it was trained behind."""

import itertools
import warnings
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from massive_mimo_env.spaces import encoding_for
from massive_mimo_env.targets import as_task
from solvers.policies.adapters import PolicyAdapter, Spaces, StepContext, Translated
from solvers.policies.conversion import adapt_policy
from solvers.policies.models import normaliser_of
from solvers.scoring.layers import WrapperStack, wrapper_stack
from solvers.scoring.monte_carlo import run_rounds
from solvers.user_code.reach import Reach
from solvers.utils.errors import NoteWarning

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_TRIAL_EPISODES = 10
_PASS_IT = (
    "Pass an env that has the same layers, such as model.get_env(), or a function that applies the same transformation."
)


def check_wrappers(stack: WrapperStack, adapter: PolicyAdapter, own: Spaces, greedy: bool) -> list[str]:
    """Refuse a model that would be scored without a layer that it needs. Returns notes on what is assumed.

    `own` are the spaces of the bare env, or of one of its cells for a team.
    """
    notes = []
    for model in adapter.models:
        trained = wrapper_stack(getattr(model, "env", None))
        missing = {name: declared for name, declared in trained.unknown.items() if name not in stack.unknown}
        if normaliser_of(model) and not stack.normalisers:
            missing.pop("VecNormalize", None)
            if stack.unknown or missing:  # one of them may normalise already, or lie above it
                raise ValueError(f"The model is trained behind VecNormalize, which this env lacks. {_PASS_IT}")
            notes.append("The model sees its observations through the VecNormalize that it is trained behind.")
        elif not stack.normalisers:
            notes += _check_last_observation(model, stack, own)
        masked = adapter.takes_masks and trained.masks and not stack.masks
        if masked or missing:
            names = [*missing, "action masks"] if masked else list(missing)
            notes += _check_missing(model, names, missing, stack, testable=greedy or not masked)
        elif adapter.takes_masks and not stack.masks:
            notes.append(_notice("This env has no action_masks, so the model is scored without any."))
        if trained.env is None and not stack.unknown:
            notes += _assumed_encodings(model, stack, own)
    return notes


def _notice(text: str) -> str:
    warnings.warn(text, NoteWarning, stacklevel=9)
    return text


def _check_missing(
    model: "BaseAlgorithm", names: list[str], layers: dict[str, bool], stack: WrapperStack, testable: bool
) -> list[str]:
    lacking = f"The model is trained behind {', '.join(names)}, which this env lacks"
    if not stack.unknown:
        same = None if any(layers.values()) or not testable else _acts_the_same(model)
        if same:
            return []
        if same is False or any(layers.values()) or "action masks" in names:
            raise ValueError(f"{lacking}, so its score would be wrong. {_PASS_IT}")
    return [_notice(f"{lacking}, and is scored without.")]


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


def _check_last_observation(model: "BaseAlgorithm", stack: WrapperStack, own: Spaces) -> list[str]:
    """A saved model keeps no wrappers, but it does keep the last observation that it learned from."""
    last = getattr(model, "_last_obs", None)
    encoding = encoding_for(model.observation_space, own.observation, "observation")
    if last is None or not isinstance(last, np.ndarray):
        on_policy = hasattr(model, "rollout_buffer") and model.observation_space.dtype == np.float32
        if on_policy and getattr(model, "_last_original_obs", None) is not None:
            return [_notice("The model was trained behind VecNormalize, and is scored without.")]
        return []
    text = "The model was trained on observations that this env does not give, as from VecNormalize"
    if stack.unknown or encoding is None:
        strange = not all(model.observation_space.contains(row) for row in last)
        return [_notice(f"{text}.")] if strange and getattr(model, "env", None) is None else []
    try:
        encoding.decode(last, (len(last),))
    except ValueError:
        raise ValueError(
            f"{text}. Pass an env that has the same layers, such as VecNormalize.load(path, envs); "
            "on the command line, give --normalizer."
        ) from None
    return []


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
