"""Loading a saved Stable-Baselines3 model without being told its class, or a pickled policy."""

import importlib.util
import json
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gymnasium.spaces import Box

from massive_mimo_env import Task
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.errors import MissingExtraError, require_extra
from solvers.migrations import load_pickle

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize

_BY_MODULE = {
    **{name.lower(): name for name in ("DQN", "SAC", "TD3", "QRDQN", "TQC", "CrossQ", "ARS")},
    "maskable": "MaskablePPO",
    "recurrent": "RecurrentPPO",
}
_BY_ATTRIBUTE = {"exploration_rate": "DQN", "target_entropy": "SAC", "policy_delay": "TD3", "clip_range": "PPO"}


def is_saved_model(path: PathLike) -> bool:
    """Whether a file is a whole archive in the layout of Stable-Baselines3."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "data" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def load_model(path: PathLike) -> "BaseAlgorithm":
    """A model of Stable-Baselines3 or sb3-contrib. It runs pickle, so the file can run any code."""
    require_extra("stable_baselines3", "rl", "Loading a Stable-Baselines3 model")
    with _explained(path, "a model of Stable-Baselines3 or sb3-contrib"):
        with zipfile.ZipFile(path) as archive:
            kind = _class_of(json.loads(archive.read("data")))
        # Scoring needs no buffer and no schedule, whose pickled code may not suit this Python.
        unused = {"buffer_size": 1, "learning_rate": 0.0, "clip_range": 0.0}
        unused |= dict.fromkeys(("lr_schedule", "clip_range_vf", "exploration_schedule"))  # type: ignore[arg-type]
        return kind.load(str(path), device="cpu", custom_objects=unused)


def is_pickle(path: Path) -> bool:
    """Whether a file says that it is a pickle, by its name and by its first byte."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".pickle", ".pkl") and file.read(1) == pickle.PROTO


def load_pickled_policy(path: Path) -> object:
    """A policy as a study saves it. The file can run any code."""
    with _explained(path, "a pickled policy, which needs the Python version and the libraries that wrote it"):
        return load_pickle(path)


def _class_of(data: dict[str, Any]) -> "type[BaseAlgorithm]":
    """Algorithms that share a policy class, as DDPG and TD3 do, act alike."""
    policy = data["policy_class"]["__module__"].split(".")
    name = next((name for part, name in _BY_MODULE.items() if part in policy), None)
    if name is None:  # an actor-critic, or a policy class of the user's own
        name = next((name for key, name in _BY_ATTRIBUTE.items() if key in data), "A2C")
    package = "stable_baselines3" if name in ("PPO", "A2C", "DQN", "SAC", "TD3") else "sb3_contrib"
    if importlib.util.find_spec(package) is None:
        raise MissingExtraError(f"The file holds a {name} model: run pip install sb3-contrib")
    return getattr(importlib.import_module(package), name)


def behind_normaliser(task: Task, model: "BaseAlgorithm", path: PathLike) -> "VecNormalize":
    """An env of a task, in a model's spaces, behind a saved `VecNormalize`. That runs pickle too."""
    from stable_baselines3.common.vec_env import VecNormalize

    from solvers.agents.vec_env import SB3VecEnv

    keywords: dict[str, Any] = {"scenario": task.scenario, "channel": task.channel, "multipliers": 0}
    envs = SB3VecEnv(DEFAULT_ID, 1, box_observation=isinstance(model.observation_space, Box), **keywords)
    Path(path).stat()  # a missing file has its own message
    with _explained(path, "a VecNormalize of this task"):
        normaliser = VecNormalize.load(str(path), envs)
    if normaliser.norm_obs and normaliser.observation_space != envs.observation_space:
        raise ValueError(f"{path} normalises other observations than BoxObservation's: score the model in Python.")
    return normaliser


@contextmanager
def _explained(path: PathLike, expected: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} could not be loaded as {expected} ({type(error).__name__}: {error}). If it is "
            "damaged, save it again; otherwise load it in Python and pass it to solvers.evaluate."
        ) from None
