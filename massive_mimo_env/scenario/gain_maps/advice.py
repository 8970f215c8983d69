"""Messages that advise an option of `read_gain_map`, which Python, the command and a file spell differently."""

import json
from collections.abc import Callable
from typing import NamedTuple


class Option(NamedTuple):
    """An option's name, and a value for it if one is known."""

    name: str
    value: str | float | list[str | int | float] | None = None


Spelling = Callable[[Option], str]


def as_keyword(option: Option) -> str:
    """As a call in Python has it."""
    if option.value is None:
        return f"{option.name}="
    return f"{option.name}={json.dumps(option.value) if isinstance(option.value, str) else option.value}"


def as_scenario_key(option: Option) -> str:
    """As a scenario file has it."""
    return f"gain_map_{as_keyword(option)}"


class MapError(ValueError):
    """A fault of a gain map, or a doubt about it. Its arguments are the parts of its text: strings and options."""

    def spelled(self, spelling: Spelling) -> str:
        """The advice as text, for one kind of user."""
        return "".join(spelling(part) if isinstance(part, Option) else part for part in self.args)

    def __str__(self) -> str:
        return self.spelled(as_keyword)
