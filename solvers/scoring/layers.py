"""What lies between a policy and the env. A layer is trusted only if it is known."""

import re
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from massive_mimo_env import Scenario, Task, wrappers
from massive_mimo_env.face import Uplink
from solvers.basics.targets import Target, all_have, call_each
from solvers.policies.players import package_of

# By package: layers that pass observations and actions on untouched. `VecNormalize` is the
# exception, whose effect is known, as is that of this project's own wrappers.
_KNOWN = {
    "gymnasium": "Wrapper RewardWrapper TimeLimit OrderEnforcing PassiveEnvChecker Autoreset RecordEpisodeStatistics "
    "RecordVideo RenderCollection HumanRendering NormalizeReward ClipReward TransformReward "
    "SyncVectorEnv AsyncVectorEnv VectorWrapper VectorRewardWrapper DictInfoToList",
    "stable_baselines3": "Monitor DummyVecEnv SubprocVecEnv VecMonitor VecCheckNan VecVideoRecorder VecNormalize",
    "pettingzoo": "BaseParallelWrapper parallel_to_aec_wrapper aec_to_parallel_wrapper OrderEnforcingWrapper",
    "supersuit": "SB3VecEnvWrapper ConcatVecEnv MarkovVectorEnv",
    "minari": "DataCollector",
}
# These only convert types, so the env inside is scored in their place.
_FRONTS = {("torchrl", "GymEnv"), ("torchrl", "GymWrapper"), ("skrl", "GymnasiumWrapper")}
_OURS = ("massive_mimo_env", "solvers")
_OUR_WRAPPERS = "MassiveMIMOEnv FlatAction FlatObservation BoxAction BoxObservation ScalarCost Scorecard"
_SAFE_TO_OVERRIDE = {"reward", "rewards", "render", "close", "metadata"}
_INNER = ("env", "venv", "batch", "aec_env", "par_env", "envs", "vec_envs")
_TRANSFORMING = (
    gym.ActionWrapper,
    gym.ObservationWrapper,
    gym.vector.VectorActionWrapper,
    gym.vector.VectorObservationWrapper,
)


@dataclass
class Stack:
    """The layers of a target, which has none if it is no env."""

    env: Any = None
    layers: list[Any] = field(default_factory=list)
    """Those in this process, from the outside in."""
    faces: list[Uplink] = field(default_factory=list)
    remotes: list[Any] = field(default_factory=list)
    """Vector envs whose envs are in other processes."""
    unknown: dict[str, bool] = field(default_factory=dict)
    """The names of the layers that are not known, and whether each declares that it transforms something."""
    normalisers: list[Any] = field(default_factory=list)
    masks: bool = False
    episode_steps: int | None = None


def stack_of(target: Target) -> Stack:
    if target is None or isinstance(target, Task | Scenario | str):
        return Stack()
    while (package_of(type(target)), type(target).__name__) in _FRONTS and getattr(target, "frame_skip", 1) == 1:
        target = target._env
    stack, waiting, seen = Stack(target), [target], set()
    while waiting:
        layer = waiting.pop(0)
        if id(layer) not in seen:
            seen.add(id(layer))
            waiting += _visit(stack, layer)
    if len(stack.normalisers) > 1:
        stack.unknown["VecNormalize"] = True
    return stack


def _visit(stack: Stack, layer: Any) -> list[Any]:
    """Enter one layer in the stack, and return those inside it."""
    own = getattr(layer, "__dict__", {})
    stack.layers.append(layer)
    stack.masks |= "action_masks" in own or hasattr(type(layer), "action_masks")
    if not _is_known(layer):
        stack.unknown[type(layer).__name__] = isinstance(layer, _TRANSFORMING)
    if own.get("norm_obs") and hasattr(layer, "normalize_obs"):
        stack.normalisers.append(layer)
        if layer.training and getattr(layer.obs_rms, "count", 1) < 1:  # it has no statistics to hold still yet
            stack.unknown["VecNormalize"] = True
    _limit(stack, own.get("_max_episode_steps", own.get("max_episode_steps")))
    if isinstance(layer, Uplink):
        stack.faces.append(layer)
        return []
    if "remotes" in own or "parent_pipes" in own:
        if all_have(layer, "begin_rehearsal"):
            _visit_workers(stack, layer)
        return []
    inner = (own[name] for name in _INNER if own.get(name) is not None)
    return [env for each in inner for env in (each if isinstance(each, list) else [each])]


def _limit(stack: Stack, steps: Any) -> None:
    if isinstance(steps, int) and steps > 0:
        stack.episode_steps = min(stack.episode_steps or steps, steps)


def _listed(package: str, name: str) -> bool:
    return package in _OURS or name in _KNOWN.get(package, "").split()


def _is_known(layer: Any) -> bool:
    """Whether it is of a known class, or of a subclass that only adds to one, and has not been patched."""
    line = type(layer).__mro__
    base = next((kind for kind in line if _listed(package_of(kind), kind.__name__)), None)
    if base is None:
        return False
    added = {name for kind in line if kind not in base.__mro__ for name in vars(kind)}
    added |= {name for name, value in vars(layer).items() if callable(value)}
    changed = {name for name in added - _SAFE_TO_OVERRIDE if hasattr(base, name)}
    return all(name.startswith("__") and name != "__getattribute__" for name in changed)


def _visit_workers(stack: Stack, envs: Any) -> None:
    """Other processes tell only their layers' names, and in their specs where those come from."""
    stack.remotes.append(envs)
    stack.masks |= all_have(envs, "action_masks")
    # A spec may hold a function, which would kill the worker that tried to send it.
    plain = {*" ".join([*_KNOWN.values(), _OUR_WRAPPERS]).split()} - {"TransformReward", "RecordVideo", "Wrapper"}
    chains = [re.findall(r"<(\w+)(?=<| instance)", text) for text in call_each(envs, "__str__")]
    strangers = [name for chain in chains for name in chain if name not in plain]
    if not all("MassiveMIMOEnv" in chain for chain in chains):
        strangers = strangers or ["a wrapper in another process"]
    for chain, spec in () if strangers else zip(chains, envs.get_attr("spec"), strict=True):
        if spec is None:
            strangers += chain[:-1]
            continue
        _limit(stack, spec.max_episode_steps)
        origins = [(wrapper.entry_point.partition(".")[0], wrapper.name) for wrapper in spec.additional_wrappers]
        strangers += [name for package, name in origins if not _listed(package, name)]
    stack.unknown |= dict.fromkeys(strangers, bool(strangers) and _transforms_in_workers(envs))


def _transforms_in_workers(envs: Any) -> bool:
    def wrapped(*kinds: type) -> bool:
        return any(envs.env_is_wrapped(kind, 0)[0] for kind in kinds)

    return hasattr(envs, "env_is_wrapped") and (
        wrapped(gym.ActionWrapper) != wrapped(wrappers.FlatAction, wrappers.BoxAction)
        or wrapped(gym.ObservationWrapper) != wrapped(wrappers.FlatObservation, wrappers.BoxObservation)
    )
