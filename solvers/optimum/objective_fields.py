"""What results share: the fields of the objective; users' units; and `predict`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.units import Units
from solvers.policies.base import Policy


class ObjectiveFields:
    """For a frozen dataclass. Where it is built without those fields, its objective is the EE."""

    _EFFICIENCY_FIELDS: ClassVar[Mapping[str, str]] = {"objective_value": "energy_efficiency"}
    """For each field of the objective, the field that holds the same for the EE."""

    def __post_init__(self) -> None:
        if getattr(self, "objective_value", None) is None:
            vars(self).update({name: getattr(self, source) for name, source in self._EFFICIENCY_FIELDS.items()})


class InUsersUnits:
    """A result's figures in the units that its scenario's `bandwidth_mhz` and `slot_ms` give."""

    if TYPE_CHECKING:  # a subclass has each as a field or as a property

        @property
        def units(self) -> Units: ...  # noqa: D102
        @property
        def rates(self) -> Floats: ...  # noqa: D102
        @property
        def delays_slots(self) -> Floats | None: ...  # noqa: D102
        @property
        def network_efficiency(self) -> float | None: ...  # noqa: D102

    @property
    def megabits_per_joule(self) -> float | None:
        """The network efficiency in Mbit/J, or `None` without `bandwidth_mhz`."""
        if self.units.bandwidth_mhz is None or self.network_efficiency is None:
            return None
        return self.units.efficiency.factor * self.network_efficiency

    @property
    def rates_mbps(self) -> Floats | None:
        """Each user's mean rate in Mbit/s, or `None` without `bandwidth_mhz`."""
        return None if self.units.bandwidth_mhz is None else self.units.rate.of(self.rates)

    @property
    def delays_ms(self) -> Floats | None:
        """Each user's mean delay in ms, or `None` without queues or without `slot_ms`."""
        return None if self.units.slot_ms is None else self.units.delay.of(self.delays_slots)

    def _converted_fields(self) -> dict[str, object]:
        """The figures in the user's units that this result has, ready for JSON."""
        fields = {name: getattr(self, name) for name in ("megabits_per_joule", "rates_mbps", "delays_ms")}
        return checks.plain({name: value for name, value in fields.items() if value is not None})


class PolicyResult(ObjectiveFields, InUsersUnits):
    """A solver's result, which can stand in for its policy."""

    policy: Policy

    @property
    def units(self) -> Units:
        """The units of the result's scenario."""
        return self.policy.scenario.units

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[Ints, object]:
        """Act as `policy` does.

        Args:
            observation: One observation, or a batch.
            state: Returned unchanged.
            episode_start: Ignored.
            deterministic: Take the likeliest action where the policy randomises.

        Returns:
            The power levels, and `state`.
        """
        return self.policy.predict(observation, state, episode_start, deterministic)
