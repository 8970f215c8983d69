"""What `massive-mimo site` writes: a study of the baselines, and before that the answer."""

import itertools
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from massive_mimo_env import Task
from massive_mimo_env.inputs.files import write_text
from massive_mimo_env.objectives import SUM_RATE
from solvers.baselines.saved import save_policy
from solvers.reports.table import Table, write_csv
from solvers.site import answer
from solvers.site.savings import Savings, energy_savings, fixed_drops
from solvers.study import Study
from solvers.study.folder import OPENING, Folder

POLICY_FILE = "policy.npz"
_TABLE_FILE = "savings.csv"
_PICTURE_FILE = "savings.png"
_FILES = (OPENING, POLICY_FILE, _TABLE_FILE, _PICTURE_FILE)


class Sweep(NamedTuple):
    """Several values of one scenario field."""

    field: str
    values: Sequence[float]

    def tasks(self, task: Task) -> dict[float, Task]:
        """A task at each value."""
        return {value: task.replace(None, None, **{self.field: value}) for value in self.values}


def baselines_study(name: str, task: Task, drops: int | None, out: Path) -> Study:
    """The baselines that matter to an operator, on the task or on its first fixed drop. It checks the folder."""
    tasks = {name: fixed_drops(task, drops)[0]}
    left_out = {"random"} if task.objective is SUM_RATE else {"random", "wmmse"}
    study = Study(tasks, [], references=[each for each in Study(tasks, []).references if each not in left_out])
    Folder(out).require_free_for(study, resume=False)
    Folder(out).require_room_for((*_FILES, "scenario.toml"))
    return study


def write_answer(task: Task, drops: int | None, sweep: Sweep | None, out: Path) -> list[Table]:
    """Find the savings, and write their files. Where there are none, the parts say why."""
    new_folder = _free_folder_beside(out)
    found = _savings_or_reason(task, drops, new_folder)
    parts = (
        [Table(f"There is no saving to report. {found}")]
        if isinstance(found, str)
        else answer.answer(found, new_folder)
    )
    by_value: dict[float, Savings | None] = {}
    if sweep is not None:
        for value, varied in sweep.tasks(task).items():
            each = found if varied == task else _savings_or_reason(varied, drops, new_folder)
            by_value[value] = None if isinstance(each, str) else each
        parts.append(answer.sweep_table(sweep.field, by_value))

    page = answer.markdown(parts)
    written = {OPENING}
    if not isinstance(found, str):
        save_policy(found.policy, out / POLICY_FILE)
        written.add(POLICY_FILE)
    if sweep is not None and (drawn := {value: each for value, each in by_value.items() if each}):
        from solvers.plots import save_figure

        save_figure(answer.plot_sweep(sweep.field, drawn), out / _PICTURE_FILE)
        page += f"\n![The savings at each {sweep.field}]({_PICTURE_FILE})\n"
        rows = [(value, *row) for value, each in drawn.items() for row in answer.csv_rows(each)]
        write_csv(out / _TABLE_FILE, (sweep.field, *answer.CSV_COLUMNS), rows)
        written |= {_PICTURE_FILE, _TABLE_FILE}
    elif not isinstance(found, str):
        write_csv(out / _TABLE_FILE, answer.CSV_COLUMNS, answer.csv_rows(found))
        written.add(_TABLE_FILE)
    write_text(out / OPENING, page)
    if earlier := [file for file in _FILES if file not in written and (out / file).exists()]:
        parts.append(Table(f"Left from an earlier command, and not part of this answer: {', '.join(earlier)}."))
    return parts


def _free_folder_beside(out: Path) -> str:
    base = out if out.name else out / "site"
    names = (base.with_name(f"{base.name}-{number}") for number in itertools.count(2))
    return shlex.quote(next(name for name in names if not name.exists()).as_posix())


def _savings_or_reason(task: Task, drops: int | None, new_folder: str) -> Savings | str:
    if not task.scenario.constrained:
        return (
            f"A saving needs limits to hold equal: run it again with --set min_rate=RATE --out {new_folder}. With a "
            "load, max_delay_slots=SLOTS is a limit too."
        )
    try:
        return energy_savings(task, drops)
    except ValueError as error:  # limits out of reach, or a task that no method suits
        return str(error)
