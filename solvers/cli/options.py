"""The options that the commands share, and turning them into tasks."""

import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from massive_mimo_env import TASKS, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import FIELDS, MODEL_FIELDS
from massive_mimo_env.scenario.gain_maps.advice import Option
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.agents import RECIPES
from solvers.site.running import Sweep
from solvers.study.settings import changed_task, named_task
from solvers.study.user_modules import names_an_object

_ENV_HELP = "A registered task, such as MassiveMIMO-Urban-v0. See: massive-mimo list."

Env = Annotated[str | None, typer.Option("--env", metavar="ID", help=_ENV_HELP)]
Envs = Annotated[list[str] | None, typer.Option("--env", metavar="ID", help=f"{_ENV_HELP} Repeat it for more.")]
ScenarioFile = Annotated[Path | None, typer.Option("--scenario", metavar="FILE.toml", help="A scenario file.")]
ScenarioFiles = Annotated[
    list[Path] | None,
    typer.Option("--scenario", metavar="FILE.toml", help="A scenario file. Repeat it for more."),
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="FIELD=VALUE", help="Change a scenario field, or the channel. Repeat it for more."),
]
Agents = Annotated[
    list[str] | None,
    typer.Option(
        metavar="A,B",
        help=f"From: {', '.join(RECIPES)}; all; none; or your own Recipe or training function, as FILE.py:NAME, "
        "which runs that file.",
    ),
]
References = Annotated[
    list[str] | None,
    typer.Option(
        metavar="A,B",
        help="Baselines (see: massive-mimo list); default, for all that suit; none; or your own policy, as "
        "FILE.py:NAME, which runs that file.",
    ),
]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Runs at once. By default, one per core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Resume = Annotated[
    bool,
    typer.Option("--resume", help="Keep your own methods' finished runs: nothing that they use has changed."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")]
AllUsers = Annotated[bool, typer.Option("--all-users", help="Show every user, and not only a summary of many.")]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE.png", help="Draw what the policy does: png, pdf or svg."),
]


def parse_changes(changes: list[str] | None) -> dict[str, Any]:
    """Read each `field=value`. A value is TOML, a bare word, or `none` to unset a field."""
    fields: dict[str, Any] = {}
    for change in changes or ():
        name, equals, text = (part.strip() for part in change.partition("="))
        if not equals or not text:
            raise ValueError(f"--set {change!r} is not valid: write field=value, such as --set min_rate=7.5.")
        checks.known_names([name], [*FIELDS, "channel"], "field in --set")
        if name in fields:
            raise ValueError(f"--set gives {name} twice: give it once.")
        fields[name] = parse_value(text)
    return fields


def parse_sweep(text: str | None) -> Sweep | None:
    """Read `field=A,B,C`."""
    if text is None:
        return None
    name, _, listed = (part.strip() for part in text.partition("="))
    values = [parse_value(each.strip()) for each in listed.strip("[]").split(",")]
    numbers = [value for value in values if isinstance(value, int | float) and not isinstance(value, bool)]
    if len(set(numbers)) != len(values) or len(values) < 2:
        raise ValueError(f"--sweep {text!r} is not valid: list two or more different numbers, as in load=1,1.5,2.")
    checks.known_names([name], MODEL_FIELDS, "field in --sweep")
    return Sweep(name, numbers)


def parse_value(text: str) -> object:
    """TOML, a bare word, or `none`."""
    if text.lower() == "none":
        return None
    if text.lower() in ("true", "false"):  # messages spell them as Python does
        return text.lower() == "true"
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        try:
            return float(text)  # such as .5, which TOML lacks
        except ValueError:
            return text
    return value


def one_task(
    env: str | None, file: Path | None, changes: list[str] | None, fallback: Task | None = None
) -> tuple[str, Task]:
    """The task that the options name; without one, that of `fallback` or else the default."""
    if env is not None and file is not None:
        raise ValueError(f"--env {env} and --scenario {file} both name the task: give one of them.")
    fields = parse_changes(changes)
    if env is None and file is None and fallback is not None:
        same = (name for name, task in TASKS.items() if task.scenario == fallback.scenario)
        env = next((name for name in same if TASKS[name].solved_channel == fallback.solved_channel), None)
        if not fallback.binned and env is not None and TASKS[env] != fallback:  # another channel, with the same optimum
            return named_task(env, {"channel": fallback.channel} | fields)
        if env is None:
            return changed_task("the policy's own scenario", fallback, fields)
    return named_task(file or (DEFAULT_ID if env is None else env), fields)


def split_names(values: list[str] | None, everything: Iterable[str]) -> list[str] | None:
    """Names from repeated or comma-separated options. "all" and "none" mean what they say."""
    if not values:
        return None
    names = []
    for value in values:
        for entry in _split_outside_paths(value):  # a file's path may hold spaces too
            names += [entry] if names_an_object(entry) else entry.split()
    if "all" in names:
        return [*everything, *(name for name in names if name != "all")]
    return [] if names == ["none"] else names


def _split_outside_paths(text: str) -> list[str]:
    """Split at each comma that is not within the path of an existing file."""
    pieces = text.split(",")
    entries = []
    while pieces:
        joined = [",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1)]
        paths = [os.path.expanduser(each.rpartition(":")[0]) for each in joined]  # noqa: PTH111
        count = next((count for count, path in enumerate(paths, 1) if os.path.isfile(path)), 1)  # noqa: PTH113
        entries.append(joined[count - 1])
        pieces = pieces[count:]
    return entries


def as_flag(option: Option) -> str:
    """An option of `read_gain_map`, as the `site` command spells it."""
    flag = f"--{option.name.replace('_', '-')}"
    if option.value is None:
        return flag
    if not isinstance(option.value, list):
        return f"{flag} {option.value}"
    return f'{flag} "{",".join(map(str, option.value))}"' if option.value else f"{flag} none"


def split_list(values: list[str] | None) -> list[str] | None:
    """The entries of a repeated or comma-separated option, which may hold spaces."""
    return [entry.strip() for value in values for entry in value.split(",")] if values else None


def require_writable(flag: str, path: Path) -> None:
    """Refuse an output file now, and not after the work that it is to hold."""
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder: name a file.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(
            f"{flag} {path} cannot be written, since {folder} is no folder that you may write to: choose another."
        )


def require_picture(path: Path | None) -> None:
    """Refuse a `--plot` file that cannot be written, or whose suffix names no format."""
    if path is not None:
        from solvers.plots import picture_format

        picture_format(path)
        require_writable("--plot", path)
