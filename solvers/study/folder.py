"""A study's folder.

    study.json                            the format version and the settings
    runs/<task>/<policy>[-seed<n>]/       run.json; an agent's model.zip or model.npz; error.log

Every file is written atomically, and run.json last: a run is finished exactly when that exists.
"""

import dataclasses
import hashlib
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike, atomic_write, write_text
from massive_mimo_env.simulation.model import MODEL_VERSION
from solvers.study.records import Run
from solvers.study.settings import FORMAT_VERSION, Study, require_readable

Key = tuple[str, str, int | None]
"""(task, policy, seed)"""
REPORT_FILES = ("results.csv", "summary.csv", "report.md", "learning_curves.png", "efficiency_shortfall.png")

_Parsed = TypeVar("_Parsed")


def planned(settings: dict[str, Any]) -> list[Key]:
    """Every run of a study, in the order of its report."""
    policies = [(name, None) for name in settings["references"]]
    policies += [(name, seed) for name in settings["agents"] for seed in settings["seeds"]]
    return [(task, name, seed) for task in settings["tasks"] for name, seed in policies]


class Folder:
    """Reads and writes the runs under `path`."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._index = self.path / "study.json"

    def require_free_for(self, study: Study) -> None:
        """Refuse a folder that holds another study, or files that this one would overwrite."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and a study needs a folder: choose another --out.")
        if self._index.exists():
            stored, wanted = self.settings(), json.loads(json.dumps(_settings(study)))
            difference = next(_differences("", stored, wanted), None)
            if difference is not None:
                raise ValueError(
                    f"{self.path} holds a study with other settings ({difference}). "
                    "Choose another --out, or repeat the stored settings to resume it."
                )
            return
        for name in ("runs", *REPORT_FILES):
            if (self.path / name).exists():
                raise ValueError(
                    f"{self.path} is not a study's folder, and its {name} would be overwritten: choose another --out."
                )

    def start(self, study: Study) -> None:
        self.require_free_for(study)
        if not self._index.exists():
            _write(self._index, _settings(study))

    def settings(self) -> dict[str, Any]:
        if not self._index.exists():
            raise ValueError(f"{self.path} has no study.json: give the --out folder of a study.")

        def checked(settings: dict[str, Any]) -> dict[str, Any]:
            planned(settings)
            return settings

        return _read(self._index, checked, "Restore it, or run the study again in another folder.")

    def place(self, key: Key) -> Path:
        """The folder of one run."""
        task, policy, seed = key
        return self.path / "runs" / _file_name(task) / _file_name(policy if seed is None else f"{policy}-seed{seed}")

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
        place = self.place((run.task, run.policy, run.seed))
        for name, content in (attachments or {}).items():
            with atomic_write(place / name) as file:
                file.write(content)
        _write(place / "run.json", dataclasses.asdict(run))
        (place / "error.log").unlink(missing_ok=True)


def read_runs(path: PathLike) -> list[Run]:
    """The finished and the skipped runs of the study in a folder."""
    folder = Folder(path)
    return [run for key in planned(folder.settings()) if (run := folder.read(key)) is not None]


def _settings(study: Study) -> dict[str, Any]:
    return {"model_version": MODEL_VERSION, **study.to_dict()}


def _differences(name: str, stored: Any, wanted: Any) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        if stored.keys() == wanted.keys():
            for key in stored:
                yield from _differences(f"{name} {key}".strip(), stored[key], wanted[key])
        else:
            yield f"{name or 'keys'}: {', '.join(stored) or 'none'} there, {', '.join(wanted) or 'none'} here"
    elif stored != wanted and not (name in ("seeds", "references") and sorted(stored) == sorted(wanted)):
        yield f"{name}: {checks.show(stored)} there, {checks.show(wanted)} here"


def _file_name(name: str) -> str:
    """Safe on any file system, and distinct for distinct names."""
    if re.fullmatch(r"[a-z][a-z0-9-]{0,59}|MassiveMIMO(-[A-Za-z]+)?-v\d+", name):
        return name
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', name)[:40]}-{digest}"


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
