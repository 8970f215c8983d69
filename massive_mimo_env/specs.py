"""Keeping an env's Gymnasium spec true after `set_multipliers`.

Each wrapper keeps a deep copy of the spec, and Minari stores the outermost. So the copies of the
keywords stay in one family, and an update reaches them all.
"""

import copy
import dataclasses
import weakref
from typing import Any

from gymnasium.envs.registration import EnvSpec

from massive_mimo_env.inputs import checks


class SpecFamily:
    """The keywords of one env's spec, and of every copy made of it."""

    def __init__(self) -> None:
        self._members: weakref.WeakValueDictionary[int, _Keywords] = weakref.WeakValueDictionary()

    def __reduce__(self) -> tuple[object, ...]:
        return SpecFamily, ()  # a copied env starts a family of its own

    def adopt(self, spec: EnvSpec) -> EnvSpec:
        """A copy of `spec` that follows updates, and whose keywords suit `to_json`."""
        return dataclasses.replace(spec, kwargs=self.join(checks.plain(spec.kwargs)))

    def join(self, keywords: dict[str, Any]) -> "_Keywords":
        """A copy of `keywords` that follows updates."""
        member = _Keywords(keywords)
        member.family = self
        self._members[id(member)] = member
        return member

    def update(self, **keywords: object) -> None:
        """Set these keywords in every copy."""
        for member in list(self._members.values()):
            member.update(copy.deepcopy(keywords))


class _Keywords(dict[str, Any]):
    family = SpecFamily()  # that of the loose copies that `dataclasses.asdict` makes

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Keywords":
        return memo.get(id(self.family), self.family).join(copy.deepcopy(dict(self), memo))

    def __reduce__(self) -> tuple[object, ...]:
        return SpecFamily.join, (self.family, dict(self))
