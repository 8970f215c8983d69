"""A study's folder.

    study.json                            the format version and the settings
    runs/<task>/<policy>[-seed<n>]/       run.json; an agent's model.zip or model.npz; error.log
    outdated/<checksum>/                  the runs of a user's method, as it was before it changed
    .lock                                 held by the one command that is running

Every file is written atomically, and run.json last: a run is finished exactly when that exists.
"""

import dataclasses
import hashlib
import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from massive_mimo_env import TASKS
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, atomic_write, write_text
from solvers.study.lock import FolderLock
from solvers.study.plan import Key, Settings, changed_methods, conflict, joined, planned, settings_of
from solvers.study.records import Run
from solvers.study.settings import FORMAT_VERSION, Study, require_readable
from solvers.utils.streams import mention

REPORT_FILES = (
    "results.csv",
    "summary.csv",
    "report.md",
    "learning_curves.png",
    "efficiency_shortfall.png",
    "score_time.png",
    "report.tex",
)
MAP_PICTURE = "gain_map.png"
"""A report shows it if `massive-mimo site` has put it there."""

_MODELS = ("model.zip", "model.npz")
_Parsed = TypeVar("_Parsed")


class Folder:
    """Reads and writes the runs under `path`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._index = self.path / "study.json"
        self._lock: FolderLock | None = None

    def require_free_for(self, study: Study) -> None:
        """Refuse a folder whose study this one cannot join, or with files that this one would overwrite."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and a study needs a folder: choose another --out.")
        if self._index.exists():
            difference = conflict(self.settings(), settings_of(study))
            if difference is not None:
                raise ValueError(
                    f"{self.path} holds a study with other settings ({difference}). "
                    "Choose another --out, or repeat the stored settings: seeds, agents and references can be added."
                )
            return
        for name in ("runs", *REPORT_FILES):
            if (self.path / name).exists():
                raise ValueError(
                    f"{self.path} is not a study's folder, and its {name} would be overwritten: choose another --out."
                )

    def lock(self) -> None:
        """Keep other studies out until `unlock`, or until this process ends."""
        if self._lock is None:
            self._lock = FolderLock(self.path)

    def unlock(self) -> None:
        """Let other studies in."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    @property
    def started(self) -> bool:
        """Whether the folder holds a study."""
        return self._index.exists()

    def start(self, study: Study) -> None:
        """Lock the folder, and add the study's runs to those that it plans."""
        self.lock()
        self.require_free_for(study)
        stored = self.settings() if self.started else None
        wanted = settings_of(study)
        settings = wanted
        if stored is not None:
            for name in changed_methods(stored, wanted):
                self._set_aside(name, stored)
            settings = joined(stored, wanted)
        if settings != stored:
            _write(self._index, settings)
        _probe(self.path)

    def _set_aside(self, method: str, stored: Settings) -> None:
        """Move the runs of a method that has changed out of the study."""
        kept = _inside(self.path / "outdated", f"source-{stored['own'][method]['checksum']}")
        keys = [key for key in planned(stored) if key.policy == method and self.place(key).exists()]
        finished = sum((self.place(key) / "run.json").exists() for key in keys)
        for key in keys:
            target = kept / self.place(key).relative_to(self.path / "runs")
            while target.exists():  # the source has been like this before
                target = target.with_name(f"{target.name}-again")
            target.parent.mkdir(parents=True, exist_ok=True)
            self.place(key).rename(target)
        if finished:
            mention(
                f"Notice: {method} has changed since its stored runs, so it is run again. Those are kept in {kept}."
            )

    def settings(self) -> dict[str, Any]:
        """The content of study.json. It raises `ValueError` if that is missing or damaged."""
        if not self._index.exists():
            raise ValueError(f"{self.path} has no study.json: give the --out folder of a study.")

        def checked(settings: dict[str, Any]) -> dict[str, Any]:
            planned(settings)
            conflict(settings, settings)
            changed_methods(settings, settings)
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
        return _read(path, checked, "Delete it, and the same command runs it again.") if path.exists() else None

    def write(self, run: Run, attachments: dict[str, bytes] | None = None) -> None:
        """Store a run, with any `attachments` by file name."""
        place = self.place(Key(run.task, run.policy, run.seed))
        (place / "run.json").unlink(missing_ok=True)  # an earlier row must not pass for the new model's
        for name, content in (attachments or {}).items():
            with atomic_write(place / name) as file:
                file.write(content)
        _write(place / "run.json", dataclasses.asdict(run))
        (place / "error.log").unlink(missing_ok=True)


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
    return [run for key in planned(folder.settings()) if (run := folder.read(key)) is not None]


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
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items()]
    write_text(path, "{\n  " + ",\n  ".join([f'"format_version": {FORMAT_VERSION}', *lines]) + "\n}\n")


def _read(path: Path, parse: Callable[[dict[str, Any]], _Parsed], fix: str) -> _Parsed:
    version = FORMAT_VERSION
    try:
        fields = json.loads(path.read_bytes())
        version = checks.integer("format_version", fields.pop("format_version"), 1, 2**31)
        require_readable(version)
        return parse(fields)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        if version > FORMAT_VERSION:
            raise ValueError(f"{path}: {error}") from None
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is truncated or damaged ({fault}). {fix}") from None
