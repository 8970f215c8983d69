"""The registered tasks. A task that changes gets a new id version, never new values here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import FIELDS, Scenario
from massive_mimo_env.simulation.channels import CHANNELS

EPISODE_STEPS = 100
_QUEUE_EPISODE_STEPS = 1000
DEFAULT_ID = "MassiveMIMO-v0"


@dataclass(frozen=True)
class Task:
    """A scenario on a channel: by default the finite-state one, unless the scenario needs the block channel."""

    scenario: Scenario
    channel: str = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        usual = "block" if self.scenario.beyond_bins else "fsmc"
        channel = checks.choice("channel", usual if self.channel is None else self.channel, CHANNELS)
        CHANNELS[channel].check(self.scenario, channel)
        object.__setattr__(self, "channel", channel)

    @property
    def binned(self) -> bool:
        """Whether its links are observed in the bins of the finite-state model."""
        return CHANNELS[self.channel].binned

    def replace(
        self,
        /,
        scenario: Scenario | Mapping[str, Any] | None = None,
        channel: str | None = None,
        **fields: Any,
    ) -> "Task":
        """A copy with another whole scenario, another channel, single fields changed, or all three."""
        if isinstance(scenario, Mapping):  # as `EnvSpec.to_json` stores it
            scenario = Scenario(**scenario)
        if not isinstance(scenario, Scenario | None):
            raise ValueError(
                f"scenario={checks.show(scenario)} is not a Scenario: pass Scenario(...) or Scenario.from_toml(path)."
            )
        channel = self.channel if channel is None else checks.choice("channel", channel, CHANNELS)
        scenario = scenario or self.scenario
        if "doppler" in fields and not (CHANNELS[channel].binned or scenario.beyond_bins):
            fields = {"link_states": 1, **fields}  # bins that the channel lacks must not limit its doppler
        return Task(scenario.replace(**fields), channel)


def _by_ring(*values: float) -> tuple[float, ...]:
    """For four users a cell: the centre, the first ring, then the second ring's edges and its corners."""
    cells = [0, *[1] * 6, *[3, 2] * 6 * (len(values) > 2)]
    return tuple(values[ring] for ring in cells for _ in range(4))


_ROAMING: dict[str, Any] = {"users_per_cell": 4, "roaming": True}
# Case 1 of 3GPP TR 36.814, without sectors: stations 500 m apart, and 128.1 + 37.6·log10(d / km) + 20 dB of loss.
_URBAN: dict[str, Any] = {
    "cell_radius_m": 288.675,
    "path_gain": 2.9512e-4,
    "path_loss_exponent": 3.76,
    "shadowing_variance_db": 64.0,
    "wrap_around": True,
    "association": "strongest",
    "pilot_power_mw": 100.0,
}

# Each id's task, and the multipliers that its reward uses by default: the optimal ones.
_REGISTERED: dict[str, tuple[Task, tuple[float, ...]]] = {
    DEFAULT_ID: (Task(Scenario(drop_seed=19, min_rate=9.5)), (0.1657443372, 0.1944083747)),
    "MassiveMIMO-ThreeCell-v0": (
        Task(Scenario(cells=3, drop_seed=19, min_rate=9.0)),
        (0.3684150, 0.2450278, 0.3333899),
    ),
    "MassiveMIMO-TwoUser-v0": (
        Task(Scenario(users_per_cell=2, drop_seed=19, min_rate=9.5)),
        (0.3338100, 0.1636692, 0.3145998, 0.1158516),
    ),
    "MassiveMIMO-Rayleigh-v0": (
        Task(Scenario(direct_law="gamma", drop_seed=19, min_rate=10.25), "rayleigh"),
        (0.1674370565, 0.2095433600),
    ),
    "MassiveMIMO-Queue-v0": (
        Task(Scenario(drop_seed=19, load=8.0, max_delay_slots=2.5, min_rate=7.96)),
        (0.25603, 0.26081, 0.029640, 0.033727),
    ),
    # Its reward is plain EE. The multipliers of its score are in `_SCORED_AT`.
    "MassiveMIMO-SevenCell-v0": (
        Task(Scenario(cells=7, users_per_cell=4, drop_seed=19, min_rate=5.0)),
        (0.0,) * 28,
    ),
    "MassiveMIMO-Roaming-v0": (
        Task(Scenario(**_ROAMING, cells=7, min_rate=_by_ring(7.29, 8.33))),
        _by_ring(0.14, 0.08),
    ),
    "MassiveMIMO-Roaming19-v0": (
        Task(Scenario(**_ROAMING, cells=19, min_rate=_by_ring(7.54, 6.45, 7.15, 9.43))),
        _by_ring(0.1, 0.05, 0.07, 0.15),
    ),
    "MassiveMIMO-Urban-v0": (Task(Scenario(**_ROAMING, **_URBAN, cells=7, min_rate=4.65)), (0.08,) * 28),
}
_SEVEN_CELL_BINDING = {0: 0.214, 1: 0.152, 4: 0.032, 9: 0.089, 15: 0.096, 19: 0.069, 20: 0.14}
_SCORED_AT = {
    "MassiveMIMO-SevenCell-v0": tuple(_SEVEN_CELL_BINDING.get(user, 0.0) for user in range(28)),
}
TASKS: Mapping[str, Task] = {env_id: task for env_id, (task, _) in _REGISTERED.items()}


def registered_id(env_id: str) -> str:
    """An id as it is registered, without a module prefix."""
    return checks.choice("env", env_id.removeprefix("massive_mimo_env:") if isinstance(env_id, str) else env_id, TASKS)


def task_of(env_id: str) -> Task:
    """The task behind a registered id."""
    return TASKS[registered_id(env_id)]


def episode_steps(scenario: Scenario) -> int:
    """After how many steps an episode is truncated. Queues need time to fill."""
    return _QUEUE_EPISODE_STEPS if scenario.queues else EPISODE_STEPS


def _id_of(task: Task | Scenario) -> str | None:
    """Channels with bins share one model, and so their multipliers. Fields that play no part do not count."""
    task = task if isinstance(task, Task) else Task(task)
    idle = () if task.binned else ("link_states", "doppler", "direct_law", *["drop_seed"] * task.scenario.roaming)
    fields = [name for name in FIELDS if name not in idle]
    for name, own in TASKS.items():
        if own.binned == task.binned and all(getattr(own.scenario, f) == getattr(task.scenario, f) for f in fields):
            return name
    return None


def stored_multipliers(task: Task | Scenario) -> tuple[float, ...] | None:
    """Those of the default reward, if this is a registered task."""
    env_id = _id_of(task)
    return None if env_id is None else _REGISTERED[env_id][1]


def scoring_multipliers(task: Task | Scenario) -> tuple[float, ...] | None:
    """The optimal ones, if this is a registered task. Where the optimum is sampled, they define the score."""
    return _SCORED_AT.get(_id_of(task) or "") or stored_multipliers(task)
