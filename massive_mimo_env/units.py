"""The units in which results are shown. The model itself knows neither hertz nor seconds."""

from typing import NamedTuple

from massive_mimo_env.inputs.arrays import Floats

_MW_PER_W = 1000


class Unit(NamedTuple):
    """The unit of one kind of quantity."""

    name: str
    factor: float = 1.0
    """A value in the model's own unit, times this, is in this unit."""

    def heading(self, quantity: str) -> str:
        """The quantity's name, and then this unit in brackets."""
        return f"{quantity} ({self.name})"

    def of(self, values: Floats | None) -> Floats | None:
        """Values in the model's own unit, converted."""
        return None if values is None else self.factor * values


class Units(NamedTuple):
    """Mbit/s and Mbit/J if there is a bandwidth, and ms if there is a slot length. Otherwise the model's own."""

    bandwidth_mhz: float | None = None
    slot_ms: float | None = None

    @property
    def rate(self) -> Unit:
        """Of a rate."""
        return Unit("Mbit/s", self.bandwidth_mhz) if self.bandwidth_mhz else Unit("bit/s/Hz")

    @property
    def efficiency(self) -> Unit:
        """Of the network efficiency."""
        return Unit("Mbit/J", _MW_PER_W * self.bandwidth_mhz) if self.bandwidth_mhz else Unit("bit/s/Hz per mW")

    @property
    def delay(self) -> Unit:
        """Of a delay."""
        return Unit("ms", self.slot_ms) if self.slot_ms else Unit("slots")
