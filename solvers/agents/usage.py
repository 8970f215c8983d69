"""`Usage`: what a training run has done with its envs, in every process that it starts."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from solvers.agents.step_counter import StepCounter


class Usage:
    """A record that can be copied, pickled and forked. All its copies add to the same record.

    Args:
        folder: A folder of the run's own, through which the copies report. Without one, each copy has its own record.

    Attributes:
        steps: Counts the envs' steps.
        resets: Counts the states that resets have shown.
    """

    def __init__(self, folder: Path | None) -> None:
        self.steps = StepCounter(folder)
        self.resets = StepCounter(folder, "resets")
        self._file = folder and folder / "usage.jsonl"
        self._own_lines: dict[str, None] = {}
        self._has_stepped = False

    def __deepcopy__(self, _: object) -> "Usage":
        return self  # a planner may copy an env very many times

    def note(self, kind: str, value: object) -> None:
        """Keep one fact, whose value JSON can hold."""
        line = json.dumps([kind, value])
        if line in self._own_lines:
            return
        self._own_lines[line] = None
        if self._file and self._file.parent.is_dir():
            with self._file.open("a", encoding="ascii") as file:
                file.write(f"{line}\n")

    def note_from_env(self, kind: str, value: Any) -> None:
        """An env's `note_use`. Multipliers that are set after the run's first step are the method's own learning."""
        if kind == "multipliers" and value != "optimal":
            self._has_stepped = self._has_stepped or self.steps.total > 0
            if self._has_stepped or not np.any(value):
                return
        self.note(kind, value)

    def noted(self, kind: str) -> list[Any]:
        """The different values of one kind of fact, in the order in which they were first noted."""
        shared_lines = self._file.read_text(encoding="ascii").splitlines() if self._file and self._file.exists() else []
        facts = map(json.loads, dict.fromkeys([*shared_lines, *self._own_lines]))
        return [value for each_kind, value in facts if each_kind == kind]

    @property
    def was_given_multipliers(self) -> bool:
        """Whether any env was asked for the optimal multipliers."""
        return "optimal" in self.noted("multipliers")

    @property
    def start_multipliers(self) -> list[float] | None:
        """The first multipliers other than zero that an env started from, if the method chose any."""
        return next((values for values in self.noted("multipliers") if values != "optimal"), None)

    @property
    def changed_fields(self) -> list[str]:
        """The scenario fields, or "channel", in which any env differed from the run's task."""
        return self.noted("changed field")
