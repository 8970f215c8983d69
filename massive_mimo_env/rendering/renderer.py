"""The render modes. Matplotlib is imported only when a picture is asked for."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from massive_mimo_env.rendering.slot import ShownSlot
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.tasks import Task, task_on_default_channel

if TYPE_CHECKING:
    from massive_mimo_env.rendering.picture import Picture

RENDER_MODES = ("rgb_array", "human", "ansi")
RENDER_FPS = 4

Rendering: TypeAlias = NDArray[np.uint8] | str | None
"""Pixels of shape (height, width, 3), text, or nothing where a frame has been shown."""


class Renderer:
    """Draws the slots of one scenario. Copies and pickles leave its figure behind."""

    def __init__(self, task: Task | Scenario) -> None:
        self._task = task_on_default_channel(task)
        self._picture: Picture | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Renderer, (self._task,)

    def draw(self, mode: str, slot: ShownSlot) -> Rendering:
        """A slot in one of `RENDER_MODES`. Without a display, "human" prints the text."""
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
        """Close any window."""
        if self._picture is not None:
            self._picture.close()
            self._picture = None

    def _text(self, slot: ShownSlot) -> str:
        scenario = self._task.scenario
        scale = self._task.channel_type.model_type.link_scale(scenario)
        lines = [
            slot.headline,
            f"user cell  power (mW)  rate (bit/s/Hz)  minimum        {scale.heading}: direct | interferers",
        ]
        links_by_user = slot.links.reshape(scenario.users, -1)
        for user, minimum in enumerate(scenario.min_rates):
            power = rate = "-"
            mark = ""
            direct, *interferers = (f"{scale.factor * link:z.0f}" for link in links_by_user[user])
            if slot.powers_mw is not None and slot.rates is not None:
                power = f"{slot.powers_mw[user]:.4g}"
                rate = f"{slot.rates[user]:.3f}"
                mark = "below" if slot.rates[user] < minimum else "met"
            lines.append(
                f"{user:4} {user // scenario.users_per_cell:4}  {power:>10}  {rate:>15}  {minimum:7.3f} {mark:5}  "
                f"{direct} | {' '.join(interferers)}"
            )
        for user, queue in enumerate(slot.queues):
            lost = "" if slot.dropped is None else f", then {slot.dropped[user]:.0f} dropped"
            lines.append(f"queue of user {user}: {queue:.0f} of {scenario.buffer_packets} packets{lost}")
        return "\n".join(lines) + "\n"
