"""Gymnasium envs for power control in the multi-cell massive MIMO uplink. Importing registers the ids."""

import gymnasium as gym

from massive_mimo_env.env import MassiveMIMOEnv
from massive_mimo_env.observations import link_gains, link_transmitters, nearest_levels, queue_lengths
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.scenario.gain_maps.example_site import write_example_site
from massive_mimo_env.scenario.gain_maps.reading import read_gain_map
from massive_mimo_env.scenario.recordings.gains import RecordedGains
from massive_mimo_env.scenario.recordings.reading import read_recorded_gains
from massive_mimo_env.tasks import TASKS, Task, scoring_multipliers
from massive_mimo_env.vector import MassiveMIMOVectorEnv
from massive_mimo_env.wrappers import BoxAction, BoxObservation, FlatAction, FlatObservation, ScalarCost

__version__ = "2.0.0"
__all__ = [
    "TASKS",
    "BoxAction",
    "BoxObservation",
    "FlatAction",
    "FlatObservation",
    "MassiveMIMOEnv",
    "MassiveMIMOVectorEnv",
    "RecordedGains",
    "ScalarCost",
    "Scenario",
    "Task",
    "link_gains",
    "link_transmitters",
    "nearest_levels",
    "queue_lengths",
    "read_gain_map",
    "read_recorded_gains",
    "scoring_multipliers",
    "write_example_site",
]

for _env_id, _task in TASKS.items():
    gym.register(
        _env_id,
        entry_point="massive_mimo_env.env:MassiveMIMOEnv",
        vector_entry_point="massive_mimo_env.vector:MassiveMIMOVectorEnv",
        max_episode_steps=_task.traffic.episode_steps,
        kwargs={"env_id": _env_id},
    )
