"""For methods of your own: gains and queue lengths from observations, and power levels from powers."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import spaces
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.state import links_of, queues_of
from massive_mimo_env.targets import Target, as_scenario, as_task
from massive_mimo_env.tasks import Task


class LinkGains(NamedTuple):
    """Linear gains, over the noise and per mW. At powers p in mW, SINR = p·signal / (1 + interference @ p)."""

    signal: Floats
    """Shape (..., users)."""
    interference: Floats
    """Shape (..., users, users), as [receiver, transmitter]. The diagonal is zero unless there are pilots."""


def link_gains(env: Target, observations: ArrayLike) -> LinkGains:
    """The gains that observations show. On binned links they are the bins' means, and with a delay the old gains.

    Args:
        env: An env, a registered id, a `Task` or a `Scenario`. An env may have this package's wrappers.
        observations: One observation of the whole network, or a batch with any leading axes.

    Returns:
        The pair `(signal, interference)`.

    Raises:
        ValueError: The observations are not those of this env.

    Example:
        >>> signal, interference = link_gains("MassiveMIMO-v0", [0, 3, 2, 1])
        >>> powers_mw = np.array([1.0, 2.0])
        >>> np.log2(1 + powers_mw * signal / (1 + interference @ powers_mw)).round(1).tolist()
        [5.4, 8.8]
    """
    task = as_task(env)
    model = task.model
    users = task.scenario.users
    gains = model.mean_gains(links_of(task.scenario, _states(env, task, observations)))
    interference = np.zeros((*gains.shape[:-2], users, users))
    interference[..., np.arange(users)[:, None], model.transmitters[:, 1:]] = gains[..., 1:]
    return LinkGains(gains[..., 0].copy(), interference)


def link_transmitters(env: Target) -> Ints:
    """Which link joins which users. An observation lists the links of user 0, then those of user 1, and so on.

    Args:
        env: An env, a registered id, a `Task` or a `Scenario`.

    Returns:
        The user who sends on each link, in the shape (users, links per user). A row begins with its user's own signal.

    Example:
        >>> link_transmitters("MassiveMIMO-ThreeCell-v0").tolist()
        [[0, 1, 2], [1, 0, 2], [2, 0, 1]]
    """
    return np.array(as_task(env).model.transmitters, np.int64)


def queue_lengths(env: Target, observations: ArrayLike) -> Ints:
    """The number of packets that wait at each user.

    Args:
        env: An env, a registered id, a `Task` or a `Scenario`. It needs queues.
        observations: One observation of the whole network, or a batch with any leading axes.

    Returns:
        Shape (..., users).

    Raises:
        ValueError: The task has no queues, or the observations are not its own.

    Example:
        >>> queue_lengths("MassiveMIMO-Queue-v0", [0, 3, 2, 1, 7, 0]).tolist()
        [7, 0]
    """
    task = as_task(env)
    if not task.scenario.queues:
        raise ValueError(
            "queue_lengths needs queues, and this task has load=None: set load, or use a task that has one."
        )
    return queues_of(task.scenario, _states(env, task, observations)).astype(np.int64)


def nearest_levels(env: Target, powers_mw: ArrayLike) -> Ints:
    """The power levels that are nearest in dB. With `power_off`, less than half the lowest other level is off.

    Args:
        env: An env, a registered id, a `Task` or a `Scenario`.
        powers_mw: Of any shape. Those beyond the range get its lowest or its highest level.

    Returns:
        Levels in the same shape, which for (..., users) are actions in the env's own space.

    Raises:
        ValueError: A power is negative, or not a number.

    Example:
        >>> nearest_levels("MassiveMIMO-v0", [0.0, 5.0, 1000.0]).tolist()
        [0, 13, 19]
    """
    powers = spaces.as_array(checks.without_tensor(powers_mw))
    if powers.dtype.kind not in "iuf" or not powers.size or not (powers >= 0).all():
        raise ValueError(
            f"powers_mw={checks.show(powers_mw)} is not valid: give numbers of at least 0, in mW and not in dBm."
        )
    return np.asarray(level_edges_mw(as_scenario(env)).searchsorted(powers), np.int64)


def level_edges_mw(scenario: Scenario) -> Floats:
    """The powers at which the nearest level changes, for `searchsorted`.

    Levels are compared in dB. Off has no value in dB, so it is nearest to all below half the lowest other level.
    """
    powers_mw = scenario.powers_mw
    return np.where(powers_mw[:-1] > 0, np.sqrt(powers_mw[1:] * powers_mw[:-1]), powers_mw[1:] / 2)


def _states(env: Target, task: Task, observations: ArrayLike) -> Observations:
    """Observations in the env's own space, from those that its outermost layer shows."""
    own = spaces.observation_space(task)
    shown = getattr(env, "single_observation_space", None) or getattr(env, "observation_space", None)
    encoding = spaces.plain(own, "observation")
    if isinstance(shown, gym.Space) and shown != own:
        found = spaces.encoding_for(shown, own, "observation")
        if found is None:
            raise ValueError(_HIDDEN)
        encoding = found
    if getattr(env, "norm_obs", False):
        raise ValueError(_HIDDEN)
    values = spaces.as_array(checks.without_tensor(observations))
    shape = encoding.space.shape or ()
    batch = values.shape[: max(values.ndim - len(shape), 0)]
    if values.dtype.kind in "iuf" and values.shape[len(batch) :] != shape:
        raise ValueError(
            f"observations have the shape {values.shape}, and one observation of this env has the shape {shape}: "
            "pass the env or the id that they come from."
        )
    return encoding.decode(values, batch, "observations")


_HIDDEN = (
    "env has a wrapper that changes its observations in an unknown way: pass env.unwrapped, with the observations "
    "from beneath that wrapper."
)
