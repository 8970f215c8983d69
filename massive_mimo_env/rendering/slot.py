"""What a frame shows."""

from dataclasses import dataclass

from massive_mimo_env.inputs.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Slot:
    """The state of one slot and, once it has been played, what was sent and received in it."""

    bins: Ints
    powers_mw: Floats | None = None
    rates: Floats | None = None
    energy_efficiency: float | None = None
    queues: Ints | tuple[()] = ()
    """As they were before it was played, in packets."""
    dropped: Floats | None = None
    places: Floats | tuple[()] = ()
    """Where roaming users stand, shape (U, 2)."""

    @property
    def headline(self) -> str:
        if self.energy_efficiency is None:
            return "Start of the episode: no power chosen yet"
        return f"Energy efficiency {self.energy_efficiency:.4f} bit/s/Hz per mW"
