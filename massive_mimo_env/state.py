"""How an observation splits: the links come first, and then any queue lengths. Arrays and tensors are both taken."""

from typing import TypeVar

import numpy as np

from massive_mimo_env.inputs.arrays import Ints, Observations
from massive_mimo_env.scenario.parameters import Parameters

_Array = TypeVar("_Array")


def links_of(scenario: Parameters, states: _Array) -> _Array:
    """A view of the observed links, shape (..., links)."""
    return states[..., : scenario.links]  # type: ignore[index]


def queues_of(scenario: Parameters, states: _Array) -> _Array:
    """A view of the queue lengths, shape (..., queues). They have the links' type, which may be a float."""
    return states[..., scenario.links :]  # type: ignore[index]


def joined(links: Observations, queues: Observations | Ints) -> Observations:
    """The states with these parts."""
    return np.concatenate([links, queues], axis=-1, dtype=links.dtype, casting="unsafe")
