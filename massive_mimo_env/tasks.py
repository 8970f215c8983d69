"""The registered tasks. A task that changes gets a new id version, never new values here."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.objectives import Objective, objective_of
from massive_mimo_env.scenario import MODEL_FIELDS, Scenario, read_scenario_file, write_scenario_file
from massive_mimo_env.scenario.rules import HEXAGON_FIELDS, QUEUE_FIELDS
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.simulation.network import RateModel
from massive_mimo_env.traffic.base import Traffic
from massive_mimo_env.traffic.models import traffic_of

DEFAULT_ID = "MassiveMIMO-v0"
_SIZED_FIELDS = (
    "min_rate",
    "load",
    "packet_size",
    "max_delay_slots",
    "circuit_power_mw",
    "initial_state",
    "gains_db",
    "wrap_around",
)


def _depends_on_size(value: object) -> bool:
    return isinstance(value, tuple) or value is True


class ModelNotice(Warning):
    """A task is valid, but its channel departs from what its name suggests."""


@dataclass(frozen=True)
class Task:
    """A scenario on a channel. It has three independent parts: `channel_type`, `traffic` and `objective`.

    Raises:
        ValueError: The channel is unknown, or cannot simulate the scenario.

    Example:
        >>> Task(Scenario(roaming=True)).channel
        'block'
    """

    scenario: Scenario
    """Every parameter of the network and its limits."""
    channel: str = None  # type: ignore[assignment]
    """A key of `CHANNELS`. By default the finite-state channel, unless the scenario needs the block channel."""

    def __post_init__(self) -> None:
        usual = self.scenario.default_channel
        channel = checks.choice("channel", usual if self.channel is None else self.channel, CHANNELS)
        if self.scenario.recorded_gains is not None and CHANNELS[channel].simulates_radio:
            raise ValueError(f"channel={channel!r} cannot use recorded_gains: leave channel out, or use 'recorded'.")
        CHANNELS[channel].check(self.scenario, channel)
        traffic_of(self.scenario)  # it refuses an unknown name
        object.__setattr__(self, "channel", channel)
        if caveat := self.channel_type.caveat(self.scenario):
            warnings.warn(caveat, ModelNotice, stacklevel=1)

    @classmethod
    def from_toml(cls, path: PathLike) -> "Task":
        """Read a scenario file, which may also name its `channel`.

        Args:
            path: The file.

        Raises:
            ValueError: The file is not valid.
        """
        scenario, channel = read_scenario_file(path, Scenario)
        try:
            return cls(scenario, scenario.default_channel if channel is None else channel)
        except ValueError as error:
            raise type(error)(f"{path}: {error}") from None

    def to_toml(self, path: PathLike, only_used: bool = False) -> None:
        """As `Scenario.to_toml`, with the channel if that is not the scenario's default one.

        Args:
            path: The file to write.
            only_used: Leave out the defaults that have no effect on this task.
        """
        channel = None if self.channel == self.scenario.default_channel else self.channel
        write_scenario_file(path, self.scenario, channel, self._unused_fields if only_used else ())

    @property
    def _unused_fields(self) -> list[str]:
        scenario = self.scenario
        names = list(self.channel_type.ignored_fields(scenario))
        if scenario.given_gains:
            names += HEXAGON_FIELDS
        if scenario.load is None:
            names += QUEUE_FIELDS
        if scenario.initial_state is None:
            names.append("discount")
        return names

    @property
    def channel_type(self) -> type[Channel]:
        """The class that simulates the links."""
        return CHANNELS[self.channel]

    @property
    def traffic(self) -> Traffic:
        """What the users have to send."""
        return traffic_of(self.scenario)

    @property
    def objective(self) -> Objective:
        """What is maximised."""
        return objective_of(self.scenario)

    @property
    def model(self) -> RateModel:
        """How the links are observed, and which rates an observation gives."""
        return self.channel_type.model_type.of(self.scenario)

    @property
    def solved_task(self) -> "Task":
        """The task whose optimum sets this one's scores. It is this task itself, with three exceptions.

        Any channel with bins is solved as the finite-state model. Continuous gains are solved without their delay.
        Without queues, the Gauss-Markov channel is solved as the block channel.
        """
        scenario, channel = self.channel_type.solved_as(self.scenario, self.channel)
        return self if scenario is self.scenario and channel == self.channel else Task(scenario, channel)

    @property
    def solved_channel(self) -> str:
        """The channel on which the solvers compute. Channels that share it share their optima."""
        return self.solved_task.channel

    @property
    def optimum_knows_more(self) -> bool:
        """Whether the optimum that sets its scores sees the present gains, while an agent sees old ones."""
        return self.solved_task.scenario.csi_delay_slots < self.scenario.csi_delay_slots

    @property
    def is_built_in(self) -> bool:
        """Whether this package defines all its parts. Others may change, and no other process knows them."""
        return has_built_in_parts(self.scenario, self.channel_type)

    @property
    def binned(self) -> bool:
        """Whether its links are observed in the bins of the finite-state model."""
        return self.channel_type.model_type.finite_states

    @property
    def tested_task(self) -> "Task":
        """The task on which a study scores. Of a whole recording that can be split, it has the test samples."""
        scenario = self.scenario
        recording = scenario.recorded_gains
        if recording is None or scenario.recorded_part or not recording.rows("test", scenario.test_share):
            return self
        return self.replace(recorded_part="test")

    @property
    def training_task(self) -> "Task":
        """The task on which to train and tune for this one. For a recording's test samples, it has the others."""
        return self.replace(recorded_part="train") if self.scenario.recorded_part == "test" else self

    def replace(
        self, /, scenario: Scenario | Mapping[str, Any] | None = None, channel: str | None = None, **fields: object
    ) -> "Task":
        """A copy with another whole scenario, another channel, single fields changed, or all three.

        Args:
            scenario: A `Scenario`, or a dict of its fields.
            channel: A key of `CHANNELS`.
            **fields: Fields of the scenario.

        Returns:
            The new task.
        """
        if isinstance(scenario, Mapping):  # as `EnvSpec.to_json` stores it
            scenario = Scenario.from_dict(scenario)
        if not isinstance(scenario, Scenario | None):
            raise ValueError(
                f"scenario={checks.show(scenario)} is not a Scenario: pass Scenario(...) or Scenario.from_toml(path)."
            )
        scenario = scenario or self.scenario
        is_recorded = fields.get("recorded_gains", scenario.recorded_gains) is not None
        if channel is None and is_recorded == self.channel_type.simulates_radio:  # a recording comes or goes
            channel = "recorded" if is_recorded else "block"
        channel = self.channel if channel is None else checks.choice("channel", channel, CHANNELS)
        has_no_bins = "link_states" in CHANNELS[channel].ignored_fields(scenario)
        if "doppler" in fields and has_no_bins and not scenario.beyond_bins:
            fields = {"link_states": 1, **fields}  # bins that the channel lacks must not limit its doppler
        try:
            return Task(scenario.replace(**fields), channel)
        except ValueError as error:
            raise type(error)(f"{error}{self._about_kept_fields(scenario, fields)}") from None

    def _about_kept_fields(self, scenario: Scenario, fields: Mapping[str, object]) -> str:
        """A new size does not fit the values per user that this task keeps, and that its user may never have seen."""
        kept = [name for name in _SIZED_FIELDS if name not in fields and _depends_on_size(getattr(scenario, name))]
        if not kept or not {"cells", "users_per_cell", "gains_db", "gain_map", "recorded_gains"} & set(fields):
            return ""
        origin = (scenario is self.scenario and id_of(self)) or "The scenario that was changed"
        return (
            f" {origin} sets {' and '.join(kept)} for its own {scenario.cells} × {scenario.users_per_cell} users, and "
            f"what is not passed is kept: pass {', '.join(f'{name}=' for name in kept)} too."
        )


def has_built_in_parts(scenario: Scenario, *more_parts: type) -> bool:
    """Whether this package defines a scenario's traffic model and objective, and any other parts given."""
    objective = objective_of(scenario)
    parts = (type(traffic_of(scenario)), objective.weights or objective.terms, *more_parts)
    return all(str(getattr(part, "__module__", "")).startswith("massive_mimo_env.") for part in parts)


def task_on_default_channel(target: Task | Scenario) -> Task:
    """A task as it is, or a scenario on its default channel."""
    return target if isinstance(target, Task) else Task(target)


class _Registration(NamedTuple):
    """What an env id stands for."""

    summary: str
    task: Task
    multipliers: tuple[float, ...]
    """The optimal multipliers. They define the id's score and its default reward."""


def _by_ring(*values: float) -> tuple[float, ...]:
    """A value per user, for four users a cell. They are the centre's, ring 1's, then ring 2's edges and corners."""
    rings = [0] + [1] * 6
    if len(values) > 2:
        rings += [3, 2] * 6
    return tuple(values[ring] for ring in rings for _ in range(4))


_ROAMING: dict[str, Any] = {"users_per_cell": 4, "roaming": True}
# Case 1 of 3GPP TR 36.814, without its sectors and their antenna gain: stations 500 m apart, and
# 128.1 + 37.6·log10(d / km) + 20 dB of loss.
_URBAN: dict[str, Any] = {
    "cell_radius_m": 288.675,
    "path_gain": 2.9512e-4,
    "path_loss_exponent": 3.76,
    "shadowing_variance_db": 64.0,
    "wrap_around": True,
    "association": "strongest",
    "pilot_power_mw": 100.0,
}

# The Gaussian interference channel. Without path loss, every link has a mean SNR of 0 dB at full power, at any size.
_INTERFERENCE: dict[str, Any] = {
    "cells": 20,
    "antennas": 1,
    "link_states": 1,
    "path_gain": 1e-10,
    "path_loss_exponent": 0.0,
    "shadowing_variance_db": 0.0,
    "noise_dbm": -100.0,
    "max_power_mw": 1.0,
    "power_levels": 2,
    "power_off": True,
    "objective": "sum-rate",
}
# 88% of each user's mean rate when all send at 5 mW.
_TRAFFIC_LOADS = (
    *(9.4, 1.1, 4.9, 6.1, 2.3, 8.0, 6.4, 3.3, 1.4, 1.0, 3.6, 4.7, 4.2, 1.6),
    *(4.1, 4.8, 5.3, 3.8, 8.7, 2.7, 3.0, 8.0, 12.9, 0.9, 2.0, 8.1, 3.1, 7.1),
)
_TRAFFIC_DELAY_MULTIPLIERS = (  # two cells a line
    *(0.05227, 0.001296, 0.0146, 0.02396, 0.00376, 0.03856, 0.02814, 0.007294),
    *(0.001713, 0.001219, 0.008701, 0.01322, 0.0105, 0.002048, 0.009528, 0.01539),
    *(0.01773, 0.008829, 0.04759, 0.005531, 0.007131, 0.04009, 0.09779, 0.001207),
    *(0.00296, 0.03886, 0.006874, 0.02964),
)
_SEVEN_CELL_BINDING = {0: 0.214, 1: 0.152, 4: 0.032, 9: 0.089, 15: 0.096, 19: 0.069, 20: 0.14}

REGISTERED: dict[str, _Registration] = {
    DEFAULT_ID: _Registration(
        "The paper's task: two cells with one user each. Start here.",
        Task(Scenario(drop_seed=19, min_rate=9.5)),
        (0.1657443372, 0.1944083747),
    ),
    "MassiveMIMO-ThreeCell-v0": _Registration(
        "Three cells, with more states than a table can learn.",
        Task(Scenario(cells=3, drop_seed=19, min_rate=9.0)),
        (0.3684150, 0.2450278, 0.3333899),
    ),
    "MassiveMIMO-TwoUser-v0": _Registration(
        "Two cells with two users a cell: the largest task with exact scores.",
        Task(Scenario(users_per_cell=2, drop_seed=19, min_rate=9.5)),
        (0.3338100, 0.1636692, 0.3145998, 0.1158516),
    ),
    "MassiveMIMO-Rayleigh-v0": _Registration(
        "The paper's task on simulated antennas, with noisy rewards.",
        Task(Scenario(direct_law="gamma", drop_seed=19, min_rate=10.25), "rayleigh"),
        (0.1674370565, 0.2095433600),
    ),
    "MassiveMIMO-Queue-v0": _Registration(
        "The paper's network with queues and delay limits, so that it needs planning.",
        Task(Scenario(drop_seed=19, load=8.0, max_delay_slots=2.5, min_rate=7.96)),
        (0.25603, 0.26081, 0.029640, 0.033727),
    ),
    "MassiveMIMO-SevenCell-v0": _Registration(
        "28 users who never move, a few of whom have weak links.",
        Task(Scenario(cells=7, users_per_cell=4, drop_seed=19, min_rate=5.0)),
        tuple(_SEVEN_CELL_BINDING.get(user, 0.0) for user in range(28)),
    ),
    "MassiveMIMO-Roaming-v0": _Registration(
        "28 users, at new random positions in every episode.",
        Task(Scenario(**_ROAMING, cells=7, min_rate=_by_ring(7.29, 8.33))),
        _by_ring(0.14, 0.08),
    ),
    "MassiveMIMO-Roaming19-v0": _Registration(
        "76 users, at new random positions in every episode.",
        Task(Scenario(**_ROAMING, cells=19, min_rate=_by_ring(7.54, 6.45, 7.15, 9.43))),
        _by_ring(0.1, 0.05, 0.07, 0.15),  # high ones in neighbouring cells would make slots slow to prove
    ),
    "MassiveMIMO-Urban-v0": _Registration(
        "28 users at new random positions, with 3GPP's losses and pilot contamination.",
        Task(Scenario(**_ROAMING, **_URBAN, cells=7, min_rate=4.65)),
        (0.08,) * 28,
    ),
    "MassiveMIMO-Traffic-v0": _Registration(
        "28 users with queues and delay limits, who must plan and coordinate.",
        Task(
            Scenario(
                **_URBAN,
                cells=7,
                users_per_cell=4,
                drop_seed=29,
                load=_TRAFFIC_LOADS,
                packet_size=_TRAFFIC_LOADS,
                max_delay_slots=4,
            )
        ),
        (0.0,) * 28 + _TRAFFIC_DELAY_MULTIPLIERS,
    ),
    "MassiveMIMO-Interference-v0": _Registration(
        "The Gaussian interference channel: 20 links, each off or on, for the sum rate.",
        Task(Scenario(**_INTERFERENCE), "block"),
        (0.0,) * 20,
    ),
}

TASKS: Mapping[str, Task] = {env_id: entry.task for env_id, entry in REGISTERED.items()}
"""The task of each registered env id."""


def registered_id(env_id: str) -> str:
    """An id as it is registered, without a module prefix."""
    return checks.choice("env", env_id.removeprefix("massive_mimo_env:") if isinstance(env_id, str) else env_id, TASKS)


def task_of(env_id: str) -> Task:
    """The task behind a registered id."""
    return TASKS[registered_id(env_id)]


def id_of(task: Task | Scenario) -> str | None:
    """The registered id that has the same optimum as a task, if one has."""
    task = task_on_default_channel(task).solved_task
    ignored = task.channel_type.ignored_fields(task.scenario)
    fields = [name for name in MODEL_FIELDS if name not in ignored]
    for env_id, registered in TASKS.items():
        same_fields = all(getattr(registered.scenario, name) == getattr(task.scenario, name) for name in fields)
        if same_fields and registered.solved_channel == task.channel:
            return env_id
    return None


def scoring_multipliers(task: Task | Scenario) -> tuple[float, ...] | None:
    """The optimal Lagrange multipliers of a registered task. Where the optimum is sampled, they define the score.

    Args:
        task: An entry of `TASKS`, or a task or scenario that equals one.

    Returns:
        One multiplier per minimum rate, then one per delay limit. `None` if the task is not registered.
    """
    env_id = id_of(task)
    return None if env_id is None else REGISTERED[env_id].multipliers


def origin_of_limits(scenario: Scenario) -> str:
    """For the end of an error: which ids a changed scenario's `min_rate` may have come from. It may be empty."""
    if not scenario.min_rates.any() or any(task.scenario == scenario for task in TASKS.values()):
        return ""
    ids = [env_id for env_id, task in TASKS.items() if task.scenario.min_rate == scenario.min_rate]
    if not ids:
        return ""
    return (
        f" If you did not pass this min_rate, it comes from {' or '.join(ids)}, and was kept when other fields "
        "changed: pass min_rate= too."
    )
