"""Whether a model is scored behind the layers that it was trained behind."""

import itertools
import warnings
from typing import Any

import cloudpickle
import numpy as np

from massive_mimo_env.spaces import encoding_for
from solvers.basics.targets import as_task
from solvers.policies.adapters import as_player
from solvers.policies.models import normaliser_of
from solvers.policies.players import Player, Spaces, Translated, Turn
from solvers.scoring.layers import Stack, stack_of
from solvers.scoring.play import rounds

_TRIAL_EPISODES = 10
_PASS_IT = (
    "Pass an env that has the same layers, such as model.get_env(), or a function that applies the same transformation."
)


def check_provenance(stack: Stack, player: Player, own: Spaces, greedy: bool) -> list[str]:
    """Refuse a model that would be scored without a layer that it needs. Returns notes on what is assumed.

    `own` are the spaces of the bare env, or of one of its cells for a team.
    """
    notes = []
    for model in player.models:
        trained = stack_of(getattr(model, "env", None))
        missing = {name: declared for name, declared in trained.unknown.items() if name not in stack.unknown}
        if normaliser_of(model) and not stack.normalisers:
            missing.pop("VecNormalize", None)
            if stack.unknown or missing:  # one of them may normalise already, or lie above it
                raise ValueError(f"The model is trained behind VecNormalize, which this env lacks. {_PASS_IT}")
            notes.append("The model sees its observations through the VecNormalize that it is trained behind.")
        elif not stack.normalisers:
            notes += _check_last_observation(model, stack, own)
        masked = player.takes_masks and trained.masks and not stack.masks
        if masked or missing:
            notes += _check_missing(model, [*missing, *["action masks"] * masked], missing, stack, greedy or not masked)
        elif player.takes_masks and not stack.masks:
            notes.append(_notice("This env has no action_masks, so the model is scored without any."))
        if trained.env is None and not stack.unknown:
            notes += _assumed_encodings(model, stack, own)
    return notes


def _notice(text: str) -> str:
    warnings.warn(text, stacklevel=5)
    return text


def _check_missing(model: Any, names: list[str], layers: dict[str, bool], stack: Stack, testable: bool) -> list[str]:
    lacking = f"The model is trained behind {', '.join(names)}, which this env lacks"
    if not stack.unknown:
        same = None if any(layers.values()) or not testable else _plays_the_same(model)
        if same:
            return []
        if same is False or any(layers.values()) or "action masks" in names:
            raise ValueError(f"{lacking}, so its score would be wrong. {_PASS_IT}")
    return [_notice(f"{lacking}, and is scored without.")]


def _plays_the_same(model: Any) -> bool | None:
    """Whether a copy of the model's own env gets the levels that the bare env would; `None` if that is not known."""
    if stack_of(model.env).remotes:
        return None
    try:
        task, copied = as_task(model.env), stack_of(cloudpickle.loads(cloudpickle.dumps(model.env)))
    except Exception:  # it holds a file or a lock, or is the env of a team
        return None
    own, rng = Spaces.of(task), np.random.default_rng(0)
    played, agreed, slots = 0, 0, 0
    try:
        bare = Translated(as_player(model, own), own, own)
    except ValueError:
        return False
    players = itertools.repeat(as_player(model, own, own_normaliser=False))
    for stretch in rounds(copied, players, True, 100, rng):
        played += stretch.episodes_ended
        if played >= _TRIAL_EPISODES:
            break
        if (recorded := stretch.slots) is not None:
            for age in np.unique(recorded.ages):  # in order, for a model with memory
                rows = recorded.ages == age
                levels = bare.answer(recorded.states[rows], Turn(True, rng, np.full(rows.sum(), age == 0)))
                agreed += (levels == recorded.levels[rows]).all(axis=1).sum()
                slots += rows.sum()
    return bool(agreed == slots)


def _check_last_observation(model: Any, stack: Stack, own: Spaces) -> list[str]:
    """A saved model keeps no wrappers, but it does keep the last observation that it learned from."""
    last, encoding = (
        getattr(model, "_last_obs", None),
        encoding_for(model.observation_space, own.observation, "observation"),
    )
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


def _assumed_encodings(model: Any, stack: Stack, own: Spaces) -> list[str]:
    notes = []
    for name, ours in zip(Spaces._fields, own, strict=True):
        theirs = getattr(model, f"{name}_space")
        shown = getattr(stack.env, f"single_{name}_space", getattr(stack.env, f"{name}_space", None))
        if (
            theirs.dtype == np.float32
            and theirs not in (shown, ours)
            and not callable(shown)
            and encoding_for(theirs, ours, name)
        ):
            notes.append(f"The model's {name}s are taken to be those of Box{name.title()}.")
    return notes
