"""`OwnMethod`: a user's policy, recipe or training function, as a study holds it and sends it to its processes.

A file that a user names is never run in the study's own process, so no method sees the modules of another.
"""

import dataclasses
import hashlib
import inspect
import json
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from massive_mimo_env.inputs import checks
from solvers.agents.recipes import TRACKS, Recipe
from solvers.agents.variants import study_recipe
from solvers.policies.conversion import builds_a_policy, is_training_function, takes_arguments
from solvers.study.processes import Report, call_in_process, scratch_folder
from solvers.study.sent_object import SentObject
from solvers.study.user_errors import user_traceback
from solvers.study.user_modules import NamedObject

Portable = NamedObject | SentObject
"""A user's object, in a form that another process can load."""


def load(portable: Portable, arguments: list[str] | None = None) -> Any:
    """Load a user's object in a process of `call_in_process`. `arguments` replace the object's own `sys.argv`."""
    scratch = scratch_folder()
    assert scratch is not None
    sys.argv = arguments or portable.arguments
    return portable.load(scratch / "code")


class Traits(NamedTuple):
    """What a study needs to know of a user's object."""

    why_no_policy: str | None
    """See the function of that name."""
    is_training_function: bool
    recipe: dict[str, Any] | None
    """As `Recipe.to_dict` gives it, if it is one."""
    track: str | None = None
    keywords: tuple[str, ...] | None = None
    """The keywords that a training function takes after its three arguments, or `None` if it takes any."""

    @classmethod
    def of(cls, thing: object) -> "Traits":
        """The traits of an object in this process."""
        trains = is_training_function(thing)
        recipe = thing.to_dict() if isinstance(thing, Recipe) else None
        keywords = _keywords_of(thing) if trains else None
        return cls(why_no_policy(thing), trains, recipe, stated_track(thing), keywords)


def _keywords_of(learn: Any) -> tuple[str, ...] | None:
    parameters = list(inspect.signature(learn).parameters.values())
    if any(parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL) for parameter in parameters):
        return None
    return tuple(parameter.name for parameter in parameters[3:])


def stated(method: object, name: str) -> object:
    """An attribute that a user has set on a method, or on the function inside a `partial`. By default, `None`."""
    if isinstance(method, partial) and not hasattr(method, name):
        return stated(method.func, name)
    return getattr(method, name, None)


def stated_track(thing: object) -> str | None:
    """The `track` attribute of a user's method. One that is no text, such as a flag, is about something else."""
    track = stated(thing, "track")
    return checks.choice("track", track, TRACKS) if isinstance(track, str) else None


def why_no_policy(thing: object) -> str | None:
    """The end of a sentence that says why a user's object is no policy, if that shows without calling it."""
    if isinstance(thing, type):
        return "is a class: make an instance of it, and name that."
    if hasattr(thing, "predict") or hasattr(thing, "policy") or takes_arguments(thing, 1) or builds_a_policy(thing):
        return None
    if isinstance(thing, Recipe) or takes_arguments(thing, 3):
        return "has to be trained: give it to compare, in --agents or agents=."
    return "is no policy: give a function from a batch of observations to a batch of actions, or a model with predict."


@dataclass(frozen=True, eq=False)
class OwnMethod:
    """Make one with `named` or `of`."""

    name: str
    """The label of its rows."""
    origin: str
    """Where it came from, for a reader."""
    traits: Traits
    file_checksum: str | None
    """The checksum of the file that was named or, for a function in Python, of its definition. `None` for any other
    object. A study does not resume a method whose checksum has changed."""
    found: NamedObject | None = field(default=None, repr=False)
    """The method's sources, if the user named it."""
    _given: object = field(default=None, repr=False)
    """Otherwise, the object."""
    _named_from: Path = Path()
    _changed_recipes: dict[str, dict[str, Any] | ValueError] = field(default_factory=dict, repr=False)

    @classmethod
    def named(cls, origin: str, folder: Path = Path()) -> "OwnMethod":
        """From `FILE.py:NAME` or `package.module:NAME`, as seen from a folder. This runs the file in a new process."""
        found = NamedObject.find(origin, folder)
        answer = call_in_process(partial(_examine, found, sys.argv), origin)
        if isinstance(answer, ValueError):
            raise answer
        traits, file_checksum = answer
        return cls(found.name, origin, traits, file_checksum, found, None, folder.resolve())

    @classmethod
    def of(cls, thing: object, name: str | None = None) -> "OwnMethod":
        """From the object itself. By default it is labelled with its own name, its algorithm's, or its class's."""
        own_name = (
            thing.algorithm_name if isinstance(thing, Recipe) else getattr(thing, "__name__", type(thing).__name__)
        )
        function = thing.func if isinstance(thing, partial) else thing
        return cls(name or own_name, "an object in Python", Traits.of(thing), _source_checksum(function), None, thing)

    def as_it_is_now(self) -> "OwnMethod":
        """The method, after any change since it was made. One whose files have gone stays as it was."""
        if self.found is None:
            return OwnMethod.of(self._given, self.name)
        try:
            sources = NamedObject.find(self.origin, self._named_from).modules.sources
        except OSError:
            return self
        if sources == self.found.modules.sources or not sources:
            return self
        return dataclasses.replace(OwnMethod.named(self.origin, self._named_from), name=self.name)

    @contextmanager
    def loaded_here(self) -> Iterator[Any]:
        """The user's object in this process. If it was named, this runs its file."""
        if self.found is None:
            yield self._given
            return
        with tempfile.TemporaryDirectory() as copies, self.found.loaded_here(Path(copies)) as thing:
            yield thing

    @cached_property
    def thing(self) -> Any:
        """The user's object, for a program that asks. A study itself never runs a named file here."""
        with self.loaded_here() as thing:
            return thing

    def recipe_settings(self, steps: int | None, changes: Mapping[str, Any], max_steps: int | None) -> dict[str, Any]:
        """For a `Recipe`: its `to_dict` after a study's changes. A named file is run for that in a new process."""
        key = json.dumps([steps, changes, max_steps])
        if key not in self._changed_recipes:
            work = partial(_changed_recipe_settings, self.found or self._given, steps, changes, max_steps)
            self._changed_recipes[key] = call_in_process(work, self.origin) if self.found else work(lambda _: None)
        if isinstance(answer := self._changed_recipes[key], ValueError):
            raise answer
        return answer

    @cached_property
    def portable(self) -> Portable:
        """The method in a form that can be sent. Raises `ValueError` if it holds what cannot be pickled."""
        try:
            return self.found or SentObject.of(self._given)
        except Exception as error:  # a user's class may raise anything
            raise ValueError(
                f"{self.name} cannot be sent to a worker ({error}): make what it needs inside it, "
                "or name it as FILE.py:NAME."
            ) from None

    @property
    def record(self) -> dict[str, str | None]:
        """What study.json keeps of the method. It holds no folder's name, and nothing of any variable."""
        origin = f"{self.found.file_name}:{self.found.name}" if self.found and self.found.file_name else self.origin
        return {"origin": origin, "file_checksum": self.file_checksum}


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def _source_checksum(thing: Any) -> str | None:
    """`None` unless it is a function or a module whose source Python can find."""
    try:
        return _checksum(inspect.getsource(thing))
    except (OSError, TypeError):
        return None


def _examine(found: NamedObject, arguments: list[str], _: Report) -> tuple[Traits, str | None] | ValueError:
    try:
        traits = Traits.of(load(found, arguments))
    except ValueError as error:
        if user_traceback(error):
            raise
        return ValueError(str(error))
    source = found.modules.sources.get(found.module)  # an installed module is not among them
    return traits, _checksum(source.text) if source else _source_checksum(sys.modules[found.module])


def _changed_recipe_settings(
    source: object, steps: int | None, changes: Mapping[str, Any], max_steps: int | None, _: Report
) -> dict[str, Any] | ValueError:
    recipe: Any = load(source) if isinstance(source, NamedObject) else source
    try:
        return study_recipe(recipe, steps, changes, max_steps).to_dict()
    except ValueError as error:
        return ValueError(str(error))
