"""What a frame shows."""

from dataclasses import dataclass

from massive_mimo_env.inputs.arrays import Floats, Observations


@dataclass(frozen=True, eq=False)
class Slot:
    """The state of one slot and, after the step, what was sent and received in it."""

    links: Observations
    """The observed links, shape (links,)."""
    queues: Observations
    """The queue lengths before the step, in packets. It is empty without queues."""
    places: Floats
    """Where roaming users stand, shape (users, 2). It is empty otherwise."""
    powers_mw: Floats | None = None
    """Per user. It and the rest are `None` before the first step."""
    rates: Floats | None = None
    """Per user, in bit/s/Hz."""
    energy_efficiency: float | None = None
    """In bit/s/Hz per mW."""
    dropped: Floats | None = None
    """Packets per queue."""

    @property
    def headline(self) -> str:
        """The frame's title."""
        if self.energy_efficiency is None:
            return "Start of the episode: no power chosen yet"
        return f"Energy efficiency {self.energy_efficiency:.4f} bit/s/Hz per mW"
