"""Loading a saved Stable-Baselines3 model without being told its class."""

import json
import zipfile
from typing import Any

from massive_mimo_env.inputs.files import PathLike
from solvers.basics.errors import require_extra


def is_saved_model(path: PathLike) -> bool:
    """Whether a file is a whole archive in the layout of Stable-Baselines3."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "data" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def load_model(path: PathLike) -> Any:
    """A PPO, A2C or DQN model. Loading runs pickle, so the file can run any code: load only what you trust."""
    require_extra("stable_baselines3", "rl", "Loading a Stable-Baselines3 model")
    import stable_baselines3 as sb3

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        kind = sb3.DQN if "exploration_rate" in data else sb3.PPO if "clip_range" in data else sb3.A2C
        # Scoring needs no buffer and no schedule, whose pickled code may not suit this Python.
        unused = {
            "buffer_size": 1,
            "learning_rate": 0.0,
            "lr_schedule": None,
            "clip_range": 0.0,
            "clip_range_vf": None,
        }
        return kind.load(str(path), device="cpu", custom_objects={**unused, "exploration_schedule": None})
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} could not be loaded as a PPO, A2C or DQN model ({type(error).__name__}: {error}). If it is "
            "damaged, save it again; otherwise load it in Python and pass it to solvers.evaluate."
        ) from None
