"""The wrappers between a policy and the env. Each is called a layer, and is trusted only if it is known."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from massive_mimo_env import Scenario, Task, wrappers
from massive_mimo_env.base_env import BaseEnv
from massive_mimo_env.targets import all_have, call_each
from solvers.policies.adapters import package_of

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
_SAFE_TO_OVERRIDE = {"reward", "rewards", "render", "close", "metadata", "count_steps", "count_resets", "note_use"}
_INNER = ("env", "venv", "batch", "aec_env", "par_env", "envs", "vec_envs")
_TRANSFORMING = (
    gym.ActionWrapper,
    gym.ObservationWrapper,
    gym.vector.VectorActionWrapper,
    gym.vector.VectorObservationWrapper,
)


@dataclass
class WrapperStack:
    """The layers of a target, which has none if it is no env."""

    env: Any = None
    """The outermost layer."""
    layers: list[Any] = field(default_factory=list)
    """The layers in this process, from the outside in."""
    base_envs: list[BaseEnv] = field(default_factory=list)
    """The innermost ones, in this process."""
    remotes: list[Any] = field(default_factory=list)
    """Vector envs whose envs are in other processes."""
    unknown: dict[str, bool] = field(default_factory=dict)
    """The names of the layers that are not known, and whether each declares that it transforms something."""
    normalisers: list[Any] = field(default_factory=list)
    """Each `VecNormalize` that normalises observations."""
    masks: bool = False
    """Whether a layer offers `action_masks`."""
    episode_steps: int | None = None
    """The shortest time limit, if there is any."""

    def outer_space(self, name: str) -> gym.Space | None:
        """The "observation" or "action" space of one env at the outermost layer, if that shows one."""
        space = getattr(self.env, f"single_{name}_space", getattr(self.env, f"{name}_space", None))
        return space if isinstance(space, gym.Space) else None


def wrapper_stack(target: Any) -> WrapperStack:
    """The layers of a target."""
    if target is None or isinstance(target, Task | Scenario | str):
        return WrapperStack()
    while (package_of(type(target)), type(target).__name__) in _FRONTS and getattr(target, "frame_skip", 1) == 1:
        target = target._env
    stack = WrapperStack(target)
    waiting = [target]
    seen = set()
    while waiting:
        layer = waiting.pop(0)
        if id(layer) not in seen:
            seen.add(id(layer))
            waiting += _visit(stack, layer)
    if len(stack.normalisers) > 1:
        stack.unknown["VecNormalize"] = True
    return stack


def _visit(stack: WrapperStack, layer: Any) -> list[Any]:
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
    if isinstance(layer, BaseEnv):
        stack.base_envs.append(layer)
        return []
    if "remotes" in own or "parent_pipes" in own:
        if all_have(layer, "begin_evaluation"):
            _visit_workers(stack, layer)
        return []
    inner = (own[name] for name in _INNER if own.get(name) is not None)
    return [env for each in inner for env in (each if isinstance(each, list) else [each])]


def _limit(stack: WrapperStack, steps: object) -> None:
    if isinstance(steps, int) and steps > 0:
        stack.episode_steps = min(stack.episode_steps or steps, steps)


def _listed(package: str, name: str) -> bool:
    return package in _OURS or name in _KNOWN.get(package, "").split()


def _is_known(layer: object) -> bool:
    """Whether it is of a known class, or of a subclass that only adds to one, and has not been patched."""
    ancestors = type(layer).__mro__
    base = next((kind for kind in ancestors if _listed(package_of(kind), kind.__name__)), None)
    if base is None:
        return False
    added = {name for kind in ancestors if kind not in base.__mro__ for name in vars(kind)}
    added |= {name for name, value in vars(layer).items() if callable(value)}
    changed = {name for name in added - _SAFE_TO_OVERRIDE if hasattr(base, name)}
    return all(name.startswith("__") and name != "__getattribute__" for name in changed)


def _visit_workers(stack: WrapperStack, envs: Any) -> None:
    """Enter the layers of envs that are in other processes.

    Vector envs can only call a method there, and send back its result by plain pickle. A wrapper or a spec that holds
    a function would kill its worker. So the layers' names are read from Gymnasium's `str`, and the specs, which say
    where the classes come from, are fetched only if all names are harmless.
    """
    stack.remotes.append(envs)
    stack.masks |= all_have(envs, "action_masks")
    plain = {*" ".join([*_KNOWN.values(), _OUR_WRAPPERS]).split()} - {"TransformReward", "RecordVideo", "Wrapper"}
    chains = [_class_names(text) for text in call_each(envs, "__str__")]
    unknown = [name for chain in chains for name in chain if name not in plain]
    if not all("MassiveMIMOEnv" in chain for chain in chains):
        unknown = unknown or ["a wrapper in another process"]
    specs = [] if unknown else envs.get_attr("spec")
    for chain, spec in zip(chains, specs, strict=False):
        if spec is None:
            unknown += chain[:-1]
            continue
        _limit(stack, spec.max_episode_steps)
        origins = [(wrapper.entry_point.partition(".")[0], wrapper.name) for wrapper in spec.additional_wrappers]
        unknown += [name for package, name in origins if not _listed(package, name)]
    stack.unknown |= dict.fromkeys(unknown, bool(unknown) and _transforms_in_workers(envs))


def _class_names(text: str) -> list[str]:
    """From the outside in, for a text such as "<TimeLimit<MassiveMIMOEnv<id>>>" or "<MassiveMIMOEnv instance>"."""
    *outer_parts, last_part = text.split("<")
    names = [part for part in outer_parts if part.isidentifier()]
    innermost, is_instance, _ = last_part.partition(" instance")
    return [*names, innermost] if is_instance else names


def _transforms_in_workers(envs: Any) -> bool:
    def wrapped(*kinds: type) -> bool:
        return any(envs.env_is_wrapped(kind, 0)[0] for kind in kinds)

    return hasattr(envs, "env_is_wrapped") and (
        wrapped(gym.ActionWrapper) != wrapped(wrappers.FlatAction, wrappers.BoxAction)
        or wrapped(gym.ObservationWrapper) != wrapped(wrappers.FlatObservation, wrappers.BoxObservation)
    )
