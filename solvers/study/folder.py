"""A study's folder.

    study.json                            the format version and the settings
    runs/<task>/<policy>[-seed<n>]/       run.json; an agent's model.zip or model.npz; error.log
    outdated/<n>/                         earlier runs of the user's own methods, as a study of their own
    runs.jsonl                            in place of runs/, in a study that `pack` has written
    .lock                                 held by the one command that is running

Every file is written atomically, and run.json last: a run is finished exactly when that exists.
"""

import dataclasses
import hashlib
import itertools
import json
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import filelock

from massive_mimo_env import TASKS, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, atomic_write, to_json, write_text
from solvers.migrations import upgraded_study
from solvers.reports.records import Run
from solvers.streams import mention
from solvers.study.plan import (
    Key,
    Settings,
    changed_own_method,
    conflict,
    joined,
    planned,
    recipe_difference,
    recipe_of,
    settings_of,
    tasks_in,
    with_methods,
)
from solvers.study.settings import FORMAT_VERSION, Study, require_readable
from solvers.study.variants import method_of

REPORT_FILES = (
    "results.csv",
    "summary.csv",
    "report.md",
    "learning_curves.png",
    "efficiency_shortfall.png",
    "score_time.png",
    "variants.csv",
    "variants.pdf",
    "report.tex",
)
MAP_PICTURE = "gain_map.png"
"""A report shows it if `massive-mimo site` has put it there."""
OPENING = "savings.md"
"""What a site's report begins with."""
NORMALISER_FILE = "normalizer.pkl"
"""The file that lies beside a model which was trained behind `VecNormalize`."""

_PACKED_ROWS = "runs.jsonl"
_MODELS = ("model.zip", "model.npz")
_Parsed = TypeVar("_Parsed")


class Folder:
    """Reads and writes the runs under `path`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._index = self.path / "study.json"
        self._lock: filelock.BaseFileLock | None = None

    def require_free_for(self, study: Study, resume: bool) -> None:
        """Refuse a folder whose study this one cannot join, or with files that this one would overwrite.

        Args:
            study: The new study.
            resume: Whether the stored runs of the user's own methods are to be kept.
        """
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and a study needs a folder: choose another --out.")
        if self._index.exists():
            stored = self.settings()
            wanted = settings_of(study)
            outdated = self.outdated_methods(study, resume)
            if resume and (name := changed_own_method(stored, wanted)):
                raise ValueError(
                    f"{name} has changed since its runs in {self.path}, so they cannot be resumed. Leave out --resume "
                    "or resume=True: it is then trained afresh, and its old runs move to outdated/."
                )
            difference = conflict(stored, wanted, outdated)
            if difference is not None:
                raise ValueError(
                    f"{self.path} holds a study with other settings ({difference}). "
                    "Choose another --out, or repeat the stored settings: seeds, agents and references can be added."
                )
            for key in set(planned(wanted)) - set(planned(stored)):
                if key.policy not in outdated:
                    self._require_same_recipe(key, recipe_of(wanted, key.policy, key.task))
        self.require_room_for(("runs", *REPORT_FILES))

    def require_room_for(self, names: Iterable[str]) -> None:
        """Refuse a folder that is no study's, and that has a file of one of these names."""
        if self.started:
            return
        for name in names:
            if (self.path / name).exists():
                raise ValueError(
                    f"{self.path} is not a study's folder, and its {name} would be overwritten: choose another --out."
                )

    def _require_same_recipe(self, key: Key, recipe: Settings) -> None:
        """A run that was copied in from another study joins this one only if it was trained alike."""
        run = self.read(key)
        if run and run.settings and (difference := recipe_difference(dict(run.settings), recipe)):
            raise ValueError(f"{self.place(key)} holds a run with other settings ({difference}): move it away.")

    def outdated_methods(self, study: Study, resume: bool) -> set[str]:
        """The user's methods whose stored runs give way to a study's: those that it names, with all their variants.

        Nothing can tell all that a user's code depends on. So its runs are kept only on the user's word, `resume`.
        """
        if not self.started:
            return set()
        labels = {*study.agents, *study.references}
        methods = set(map(method_of, labels))
        stored = {label for label in self.settings().get("own", {}) if method_of(label) in methods}
        if resume:  # an old method of the user's still gives way to one of ours that has its name
            ours = labels - set(study.own)
            return stored & ours
        return stored | set(study.own)

    def lock(self) -> None:
        """Keep other studies out until `unlock`, or until this process ends."""
        if self._lock is not None:
            return
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._lock = _acquired_lock(self.path)
        except filelock.Timeout as error:
            raise ValueError(
                f"Another study is running in {self.path}: wait for it to end, or choose another --out. If none is "
                f"running, delete {error.lock_file}."
            ) from None

    def unlock(self) -> None:
        """Let other studies in."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    @property
    def started(self) -> bool:
        """Whether the folder holds a study."""
        return self._index.exists()

    def start(self, study: Study, resume: bool) -> None:
        """Lock the folder, set the outdated runs aside, and add the study's runs to those that the folder plans."""
        self.lock()
        self.require_free_for(study, resume)
        stored = self.settings() if self.started else None
        settings = wanted = settings_of(study)
        if stored is not None:
            outdated = self.outdated_methods(study, resume)
            self._set_aside(with_methods(stored, outdated), with_methods(wanted, outdated))
            settings = joined(stored, wanted, outdated)
        if settings != stored:
            self.write_settings(settings)
        _probe(self.path)

    def _set_aside(self, stored: Settings, wanted: Settings) -> None:
        """Move all runs that either plans into a new study under outdated/. A failed run's log is not worth that."""
        keys = dict.fromkeys([*planned(stored), *planned(wanted)])
        moved = [key for key in keys if any(path.name != "error.log" for path in self.place(key).glob("*"))]
        if not moved:
            return
        places = (self.path / "outdated" / str(number) for number in itertools.count(1))
        target = Folder(next(place for place in places if not place.exists()))
        target.write_settings(stored)
        for key in moved:
            target.place(key).parent.mkdir(parents=True, exist_ok=True)
            self.place(key).rename(target.place(key))
        names = ", ".join(dict.fromkeys(key.policy for key in moved))
        mention(f"Notice: the earlier runs of {names} have moved to {target.path}. --resume would have kept them here.")

    def write_settings(self, settings: Settings) -> None:
        """Store study.json."""
        _write(self._index, settings)

    def strays(self) -> list[Path]:
        """The folders of runs that the study does not plan, such as those copied in from another."""
        own = {self.place(key) for key in planned(self.settings())}
        return sorted({path.parent for path in (self.path / "runs").rglob("run.json")} - own)

    def settings(self) -> dict[str, Any]:
        """The content of study.json. It raises `ValueError` if that is missing or damaged."""
        if not self._index.exists():
            raise ValueError(f"{self.path} has no study.json: give the --out folder of a study.")

        def checked(settings: dict[str, Any]) -> dict[str, Any]:
            settings = upgraded_study(settings)
            planned(settings)
            conflict(settings, settings)
            changed_own_method(settings, settings)
            return settings

        return _read(self._index, checked, "Restore it, or run the study again in another folder.")

    def place(self, key: Key) -> Path:
        """The folder of one run."""
        task, policy, seed = key
        return _inside(_inside(self.path / "runs", task), policy if seed is None else f"{policy}-seed{seed}")

    def probe(self, key: Key) -> None:
        """Raise `OSError` now, if a run could not be stored."""
        _probe(self.place(key))

    def models(self, key: Key) -> dict[Path, bool]:
        """A run's model files, and whether each is whole."""
        return {path: _is_whole(path) for name in _MODELS if (path := self.place(key) / name).exists()}

    def read(self, key: Key) -> Run | None:
        """The run, if it has finished."""

        def checked(fields: dict[str, Any]) -> Run:
            run = Run.from_dict(fields)
            if (run.task, run.policy, run.seed) != key:
                raise ValueError("it belongs to another run")
            return run

        path = self.place(key) / "run.json"
        return _read(path, checked, "Delete it, and the study's command runs it again.") if path.exists() else None

    def write(self, run: Run, attachments: dict[str, bytes] | None = None) -> None:
        """Store a run, with any `attachments` by file name."""
        place = self.place(Key(run.task, run.policy, run.seed))
        (place / "run.json").unlink(missing_ok=True)  # an earlier row must not pass for the new model's
        self.write_files(Key(run.task, run.policy, run.seed), attachments or {})
        _write(place / "run.json", dataclasses.asdict(run))
        (place / "error.log").unlink(missing_ok=True)

    def write_files(self, key: Key, files: Mapping[str, bytes]) -> None:
        """Store a run's model files, by name."""
        for name, content in files.items():
            with atomic_write(self.place(key) / name) as file:
                file.write(content)


def read_runs(path: PathLike) -> list[Run]:
    """The finished and the skipped runs of a study.

    Args:
        path: The study's folder.

    Returns:
        The runs, in the order of the report.

    Raises:
        ValueError: The folder holds no study, or a damaged file.
    """
    folder = Folder(path)
    keys = planned(folder.settings())
    packed = folder.path / _PACKED_ROWS
    if packed.exists() and not (folder.path / "runs").exists():
        return [_read(packed, Run.from_dict, "Restore it.", row) for row in packed.read_bytes().splitlines()]
    return [run for key in keys if (run := folder.read(key)) is not None]


def pack(path: PathLike, target: PathLike) -> None:
    """Write a study's settings and one file of its rows into another folder. Its report can be made from those."""
    rows = [to_json({"format_version": FORMAT_VERSION, **dataclasses.asdict(run)}) for run in read_runs(path)]
    write_text(Path(target, _PACKED_ROWS), "".join(f"{row}\n" for row in rows))
    Folder(target).write_settings(Folder(path).settings())


def task_of_saved_policy(path: Path) -> Task | None:
    """The task of the run that a file belongs to, if it lies in a study's folder."""
    place = path.resolve().parent
    with suppress(ValueError, IndexError):
        folder = Folder(place.parents[2])
        settings = folder.settings()
        for key in planned(settings):
            if folder.place(key) == place:
                return tasks_in(settings, [key.task])[key.task]
    return None


def require_scored(path: Path) -> None:
    """Refuse a policy that a study has kept of a run which it refused to score. The file does not hold the reason."""
    log = path.with_name("error.log")
    if log.is_file() and not path.with_name("run.json").exists() and task_of_saved_policy(path):
        raise ValueError(
            f"{path} is from a run that could not be scored, for the reason in {log}. Load it in Python, and give it "
            "to solvers.evaluate with an env that has the wrappers and the spaces of its training."
        )


def normaliser_of_saved_model(path: Path) -> Path | None:
    """The file of the normaliser that a study has stored with a model, if it has."""
    normaliser = path.with_name(NORMALISER_FILE)
    return normaliser if normaliser.is_file() and task_of_saved_policy(path) else None


def _acquired_lock(folder: Path) -> filelock.BaseFileLock:
    """A folder's lock. Raises `filelock.Timeout` if another command holds it."""
    lock: filelock.BaseFileLock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:  # it is an `OSError` too
        raise
    except (OSError, NotImplementedError):  # some network file systems have no locks
        lock = filelock.SoftFileLock(folder / ".running", blocking=False)
        lock.acquire()
    return lock


def _inside(parent: Path, name: str) -> Path:
    """A folder whose name is safe on any file system, and distinct for distinct names."""
    plain = re.fullmatch(r"[a-z][a-z0-9-]{0,59}|MassiveMIMO(-[A-Za-z]+)?-v\d+", name)
    device = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name)  # of Windows; release 1.0.0 made them elsewhere
    if name in TASKS or (plain and (not device or (parent / name).is_dir())):
        return parent / name
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return parent / f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}-{digest}"


def _probe(place: Path) -> None:
    write_text(place / ".probe", "\n")
    (place / ".probe").unlink()


def _is_whole(archive: Path) -> bool:
    try:
        with zipfile.ZipFile(archive) as opened:
            return opened.testzip() is None
    except Exception:  # each kind of damage has an error of its own
        return False


def _write(path: Path, fields: dict[str, Any]) -> None:
    lines = [f"{json.dumps(key)}: {to_json(value)}" for key, value in fields.items()]
    write_text(path, "{\n  " + ",\n  ".join([f'"format_version": {FORMAT_VERSION}', *lines]) + "\n}\n")


def _read(path: Path, parse: Callable[[dict[str, Any]], _Parsed], fix: str, row: bytes | None = None) -> _Parsed:
    version = FORMAT_VERSION
    try:
        fields = json.loads(path.read_bytes() if row is None else row)
        version = checks.integer("format_version", fields.pop("format_version"), 1, 2**31)
        require_readable(version)
        return parse(fields)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        if version > FORMAT_VERSION:
            raise ValueError(f"{path}: {error}") from None
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is truncated or damaged ({fault}). {fix}") from None
