"""Joins finished or unfinished studies into a new one, without running anything."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from massive_mimo_env.inputs.files import PathLike
from solvers.reports.records import Run
from solvers.study.folder import Folder, read_runs
from solvers.study.plan import Key, Settings, changed_own_method, conflict, joined, on_shared_tasks
from solvers.study.report import Report, write_report


class _Found(NamedTuple):
    run: Run
    folder: Folder


def join_studies(paths: Sequence[PathLike], out: PathLike) -> Report:
    """Copy the runs of several studies into a new study, and write its report. The studies are left as they are.

    Args:
        paths: The studies' folders. The studies may have different tasks, methods and seeds.
        out: A folder that is new or empty.

    Returns:
        The new study's report.

    Raises:
        ValueError: A name stands for different things in two studies, or one run has two results.
    """
    target = Path(out)
    if isinstance(paths, str | Path) or not paths:
        raise ValueError(f"paths={paths!r} is not valid: give a list of the studies' folders.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(f"{target} is not empty, and a joined study needs a new folder: choose another --out.")
    folders = [Folder(path) for path in paths]
    settings = folders[0].settings()
    for folder in folders[1:]:
        added = folder.settings()
        if difference := _difference(settings, added):
            raise ValueError(
                f"{folder.path} cannot join the studies before it ({difference}): their rows would mix. "
                "Run it again with the same settings, or under another name."
            )
        settings = joined(settings, added, outdated=())
    runs = _runs_of(folders)

    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".joining-") as scratch:
        draft = Folder(Path(scratch, "study"))
        for key, found in runs.items():
            if found.folder.read(key):
                shutil.copytree(found.folder.place(key), draft.place(key))
            else:  # a packed study has rows alone
                draft.write(found.run)
        draft.write_settings(settings)
        target.mkdir(exist_ok=True)
        for part in sorted(draft.path.iterdir()):  # study.json comes last, and makes it a study
            shutil.move(part, target / part.name)
    return write_report(target)


def _difference(first: Settings, second: Settings) -> str | None:
    """What one name means in each, if it does not mean the same."""
    for one, other in ((first, second), (second, first)):
        for name in one["agents"]:
            if name in other["references"]:
                return f"{name} is an agent in one, and a policy in the other"
    if name := changed_own_method(first, second):
        return f"{name} was made from other code"
    return conflict(*on_shared_tasks(first, second))


def _runs_of(folders: Sequence[Folder]) -> dict[Key, _Found]:
    """A run that several studies hold is taken from the first, unless a later one says more of it."""
    runs: dict[Key, _Found] = {}
    for folder in folders:
        for run in read_runs(folder.path):
            key = Key(run.task, run.policy, run.seed)
            known = runs.setdefault(key, _Found(run, folder))
            if run.skipped:
                continue
            if not known.run.skipped and not _same_result(known.run, run):
                raise ValueError(
                    f"{known.folder.place(key)} and {folder.place(key)} are one run, with different results: "
                    "move one of them away."
                )
            if known.run.skipped or (known.run.result.strict_score is None and run.result.strict_score is not None):
                runs[key] = _Found(run, folder)
    return runs


def _same_result(first: Run, second: Run) -> bool:
    one, other = ([run.result.objective_value, *run.rates] for run in (first, second))
    return bool(np.allclose(one, other, rtol=1e-6, atol=0))
