"""The render modes. Matplotlib is imported only when a picture is asked for."""

from typing import TYPE_CHECKING, Any

from massive_mimo_env.rendering.slot import Slot
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.tasks import Task

if TYPE_CHECKING:
    from massive_mimo_env.rendering.picture import Picture

RENDER_MODES = ("rgb_array", "human", "ansi")
RENDER_FPS = 4


class Renderer:
    """Draws the slots of one scenario. Copies and pickles leave its figure behind."""

    def __init__(self, task: Task | Scenario) -> None:
        self._task = task if isinstance(task, Task) else Task(task)
        self._picture: Picture | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Renderer, (self._task,)

    def draw(self, mode: str, slot: Slot) -> Any:
        if mode == "ansi":
            return self._text(slot)
        if self._picture is None:
            from massive_mimo_env.rendering.picture import Picture

            self._picture = Picture(self._task, window=mode == "human")
        if mode == "rgb_array":
            return self._picture.pixels(slot)
        if self._picture.has_window:
            self._picture.show(slot, seconds=1 / RENDER_FPS)
        else:
            print(self._text(slot))
        return None

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
            self._picture = None

    def _text(self, slot: Slot) -> str:
        scenario, binned = self._task.scenario, self._task.binned
        links = f"link states 0-{scenario.link_states - 1}" if binned else "gains over noise (dB at 1 mW)"
        lines = [
            slot.headline,
            f"user cell  power (mW)  rate (bit/s/Hz)  minimum        {links}: direct | interferers",
        ]
        for user, (bins, minimum) in enumerate(
            zip(slot.bins.reshape(scenario.users, -1), scenario.min_rates, strict=True)
        ):
            power, rate, mark = "-", "-", ""
            shown = [str(entry) if binned else f"{10 * entry:z.0f}" for entry in bins]
            if slot.powers_mw is not None and slot.rates is not None:
                power, rate = f"{slot.powers_mw[user]:.4g}", f"{slot.rates[user]:.3f}"
                mark = "below" if slot.rates[user] < minimum else "met"
            lines.append(
                f"{user:4} {user // scenario.users_per_cell:4}  {power:>10}  {rate:>15}  {minimum:7.3f} {mark:5}  "
                f"{shown[0]} | {' '.join(shown[1:])}"
            )
        for user, queue in enumerate(slot.queues):
            lost = "" if slot.dropped is None else f", then {slot.dropped[user]:.0f} dropped"
            lines.append(f"queue of user {user}: {queue:.0f} of {scenario.buffer_packets} packets{lost}")
        return "\n".join(lines) + "\n"
