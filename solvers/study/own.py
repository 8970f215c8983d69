"""`OwnMethod`: a user's policy, recipe or training function, as a study holds it and sends it to its processes.

A file that a user names is never run in the study's own process, so no method sees the modules of another.
"""

import dataclasses
import importlib.util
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
from solvers.study.old_checksum import checksum_of_release_1_2
from solvers.user_code import inputs
from solvers.user_code.errors import user_traceback
from solvers.user_code.inputs import Inputs
from solvers.user_code.modules import NamedObject
from solvers.user_code.processes import Report
from solvers.user_code.running import Portable, call_with_users_code, load, scratch_folder
from solvers.user_code.sent_object import SentObject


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
    found: NamedObject | None = field(default=None, repr=False)
    """The method's sources, if the user named it."""
    _given: object = field(default=None, repr=False)
    """Otherwise, the object."""
    _named_from: Path = Path()
    _read_on_import: Inputs = field(default_factory=dict, repr=False)
    _changed_recipes: dict[str, dict[str, Any] | ValueError] = field(default_factory=dict, repr=False)

    @classmethod
    def named(cls, origin: str, folder: Path = Path()) -> "OwnMethod":
        """From `FILE.py:NAME` or `package.module:NAME`, as seen from a folder. This runs the file in a new process."""
        found = NamedObject.find(origin, folder)
        answer = call_with_users_code(partial(_examine, found, sys.argv), origin)
        if isinstance(answer, ValueError):
            raise answer
        traits, read_on_import = answer
        return cls(found.name, origin, traits, found, None, folder.resolve(), read_on_import)

    @classmethod
    def of(cls, thing: object, name: str | None = None) -> "OwnMethod":
        """From the object itself. By default it is labelled with its own name, its algorithm's, or its class's."""
        own_name = (
            thing.algorithm_name if isinstance(thing, Recipe) else getattr(thing, "__name__", type(thing).__name__)
        )
        return cls(name or own_name, "an object in Python", Traits.of(thing), None, thing)

    def as_it_is_now(self) -> "OwnMethod":
        """The method, after any change since it was made. One whose files have gone stays as it was."""
        if self.found is None:
            return OwnMethod.of(self._given, self.name)
        try:
            sources = NamedObject.find(self.origin, self._named_from).modules.sources
        except OSError:
            return self
        unchanged = sources == self.found.modules.sources and not inputs.changed_file(self._read_on_import, self.folder)
        if unchanged or not sources:
            return dataclasses.replace(self)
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
            self._changed_recipes[key] = call_with_users_code(work, self.origin) if self.found else work(lambda _: None)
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
    def folder(self) -> str:
        """Where its files lie."""
        return self.portable.modules.folder

    @cached_property
    def inputs(self) -> Inputs:
        """All that is known to go into its training before that begins."""
        if isinstance(self.portable, SentObject):
            return self.portable.inputs
        found = self.portable
        named = {"the name of its object": inputs.checksum_of(f"{found.module}:{found.name}")}
        return inputs.code_inputs(found.modules) | _installed_sources(found) | dict(self._read_on_import) | named

    @property
    def checksum(self) -> str:
        """The checksum of all `inputs`."""
        return inputs.checksum_of(json.dumps(self.inputs, sort_keys=True))

    @cached_property
    def checksum_of_release_1_2(self) -> str | None:
        """What that release would have stored for it, if it was named."""
        return self.found and call_with_users_code(partial(_old_checksum, self.found), self.origin)


def _examine(found: NamedObject, arguments: list[str], _: Report) -> tuple[Traits, Inputs] | ValueError:
    try:
        traits = Traits.of(load(found, arguments))
    except ValueError as error:
        if user_traceback(error):
            raise
        return ValueError(str(error))
    return traits, inputs.files_read(found.modules, scratch_folder())


def _changed_recipe_settings(
    source: object, steps: int | None, changes: Mapping[str, Any], max_steps: int | None, _: Report
) -> dict[str, Any] | ValueError:
    recipe: Any = load(source) if isinstance(source, NamedObject) else source
    try:
        return study_recipe(recipe, steps, changes, max_steps).to_dict()
    except ValueError as error:
        return ValueError(str(error))


def _old_checksum(found: NamedObject, _: Report) -> str | None:
    thing = load(found)
    try:
        return checksum_of_release_1_2(found, thing)
    except Exception:  # then that release could not have stored it as it is now
        return None


def _installed_sources(found: NamedObject) -> dict[str, str]:
    """The sources of a method's package, if that is installed. It can still be edited or upgraded."""
    spec = None if found.modules.sources else importlib.util.find_spec(found.module.partition(".")[0])
    if spec is None:
        return {}
    paths = [path for folder in spec.submodule_search_locations or () for path in sorted(Path(folder).rglob("*.py"))]
    texts = [inputs.checksum_of(path.read_bytes()) for path in paths or [Path(spec.origin or "")] if path.is_file()]
    return {f"the package {spec.name}": inputs.checksum_of(" ".join(texts))}
