"""The registered tasks. A task that changes gets a new id version, never new values here."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.channels import CHANNELS

EPISODE_STEPS = 100
_QUEUE_EPISODE_STEPS = 1000
DEFAULT_ID = "MassiveMIMO-v0"


@dataclass(frozen=True)
class Task:
    """A scenario on a channel."""

    scenario: Scenario
    channel: str = "fsmc"

    def __post_init__(self) -> None:
        object.__setattr__(self, "channel", checks.choice("channel", self.channel, CHANNELS))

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
        return Task((scenario or self.scenario).replace(**fields), self.channel if channel is None else channel)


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
    # Too large to solve, so its optimal multipliers are unknown: its reward is plain EE.
    "MassiveMIMO-SevenCell-v0": (
        Task(Scenario(cells=7, users_per_cell=4, drop_seed=19, min_rate=5.0)),
        (0.0,) * 28,
    ),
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


def stored_multipliers(scenario: Scenario) -> tuple[float, ...] | None:
    """The default multipliers, if this is the scenario of a registered task."""
    return next((values for task, values in _REGISTERED.values() if task.scenario == scenario), None)
