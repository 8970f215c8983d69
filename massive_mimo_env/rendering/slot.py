"""What a frame shows."""

from dataclasses import dataclass

from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.objectives import Objective


@dataclass(frozen=True, eq=False)
class ShownSlot:
    """The state of one slot and, after the step, what was sent and received in it."""

    links: Observations
    """The observed links, shape (links,)."""
    queues: Observations
    """The queue lengths before the step, in packets. It is empty without queues."""
    places: Floats
    """Where roaming users stand, shape (users, 2). It is empty otherwise."""
    objective: Objective
    """What the task maximises."""
    powers_mw: Floats | None = None
    """Per user. It and the rest are `None` before the first step."""
    rates: Floats | None = None
    """Per user, in bit/s/Hz."""
    objective_value: float | None = None
    """In the objective's unit."""
    dropped: Floats | None = None
    """Packets per queue."""

    @property
    def headline(self) -> str:
        """The frame's title."""
        if self.objective_value is None:
            return "Start of the episode: no power chosen yet"
        return f"{self.objective.name.capitalize()} {self.objective_value:.4f} {self.objective.unit}"
