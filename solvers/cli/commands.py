"""The commands: list, solve, evaluate, compare, benchmark, site, recorded and report."""

import shlex
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import massive_mimo_env
import solvers
from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import read_toml, to_json
from massive_mimo_env.scenario.gain_maps.gain_map import holding
from massive_mimo_env.scenario.gain_maps.reading import read_survey
from massive_mimo_env.scenario.recordings.reading import read_recording
from massive_mimo_env.targets import Target
from massive_mimo_env.tasks import DEFAULT_ID
from solvers.agents import RECIPES
from solvers.agents.saved import behind_normaliser, is_pickle, is_saved_model, load_model, load_pickled_policy
from solvers.baselines.references import REFERENCES, remarks
from solvers.benchmark import Ranking, run_benchmark
from solvers.benchmark.suites import PROTOCOL_OF_SUITE
from solvers.cli import options, output
from solvers.cli.listing import print_catalogue
from solvers.errors import NoteWarning
from solvers.optimum.dispatch import method_for, required_score_reference
from solvers.policies.conversion import PolicyLike
from solvers.policies.models import is_sb3, stored_task
from solvers.policies.table import require_room_for_csv, require_room_for_policy
from solvers.progress import track
from solvers.scoring.evaluation import as_policy
from solvers.site.running import POLICY_FILE, baselines_study, write_answer
from solvers.site.savings import DROPS
from solvers.streams import complain, say
from solvers.study import RunsFailedError, Study, join_studies, run_study, write_report
from solvers.study.folder import MAP_PICTURE, normaliser_of_saved_model, require_scored, task_of_saved_policy
from solvers.study.own import why_no_policy
from solvers.study.settings import read_study_file
from solvers.study.user_errors import user_traceback
from solvers.study.user_modules import NamedObject, names_an_object
from solvers.study.variants import still_varied

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help, in which a flag shows no type
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
_IMPORT_SECONDS = 0.7  # about what a user has waited before a command begins


def _print_version(wanted: bool) -> None:
    if wanted:
        say(massive_mimo_env.__version__)
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Power control in the massive MIMO uplink: exact optima, and agents scored against them."""


@app.command("list", short_help="Describe the tasks, agents and baselines.")
def list_all(env: options.Env = None, scenario: options.ScenarioFile = None, changes: options.Changes = None) -> None:
    """Describe the tasks, agents and baselines; with a task, only the methods that suit it."""
    if env is None and scenario is None and not changes:
        print_catalogue("", None)
    else:
        print_catalogue(*options.one_task(env, scenario, changes))


@app.command(short_help="Compute the optimum of a task.")
def solve(
    env: options.Env = None,
    scenario: options.ScenarioFile = None,
    changes: options.Changes = None,
    as_json: options.Json = False,
    save: Annotated[Path | None, typer.Option(metavar="FILE.npz", help="Save the policy.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write its look-up table.")] = None,
    plot: options.Plot = None,
    cache: Annotated[bool, typer.Option(help="Reuse and keep solved optima.")] = True,
    sampled: Annotated[
        bool,
        typer.Option("--sampled", help="Estimate it at any size: from solved slots or, with queues, from both sides."),
    ] = False,
    samples: Annotated[int | None, typer.Option(help="With --sampled: how many slots.")] = None,
    seed: Annotated[int | None, typer.Option(help="With --sampled: for those slots.")] = None,
    all_users: options.AllUsers = False,
) -> None:
    """Compute the certified optimum of a task, by default MassiveMIMO-v0."""
    name, task = options.one_task(env, scenario, changes)
    for flag, value in ({"--save": save, "--csv": csv} if sampled else {"--samples": samples, "--seed": seed}).items():
        if value is not None:
            need = "a table, and --sampled gives none" if sampled else "--sampled"
            raise ValueError(f"{flag} {value} needs {need}: leave it out.")
    if save is not None:
        options.require_writable("--save", save)
        require_room_for_policy(save)
    if csv is not None:
        options.require_writable("--csv", csv)
        require_room_for_csv(csv)
    if not method_for(task).follows_model(task):
        name = f"the finite-state model, which only approximates {name}"
    with track(f"Solving {name}", waited=_IMPORT_SECONDS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=NoteWarning)  # the result's notes say it
        options.require_picture(plot)
        solution: Any = (
            solvers.estimate_optimum(task, samples, seed or 0) if sampled else solvers.solve(task, use_cache=cache)
        )
    if as_json:
        say(to_json({"task": name, **solution.to_dict()}, indent=2))
    else:
        (output.print_estimate if sampled else output.print_solution)(name, solution, all_users)
    if save is not None:
        solvers.save_policy(solution, save)
    if csv is not None:
        solution.policy.to_csv(csv)
    _draw(task, {"reference" if isinstance(solution, solvers.BracketedOptimum) else "optimum": solution}, plot)


@app.command(short_help="Score one policy against the optimum.")
def evaluate(
    context: typer.Context,
    policy: Annotated[
        str,
        typer.Argument(
            metavar="POLICY",
            help="A baseline (see: massive-mimo list); your own policy, as FILE.py:NAME or package.module:NAME; "
            "a saved table; a study's policy.pickle; or a saved model of Stable-Baselines3 or sb3-contrib. Naming a "
            "Python file runs it, and loading a model runs pickle, so use only those that you trust.",
        ),
    ],
    env: options.Env = None,
    scenario: options.ScenarioFile = None,
    changes: options.Changes = None,
    as_json: options.Json = False,
    deterministic: Annotated[
        bool | None,
        typer.Option(
            "--greedy/--stochastic",
            help="Take the likeliest action, or the policy's probabilities. By default only models are greedy.",
            show_default=False,
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(help="Slots to simulate, where the result cannot be exact. By default, enough.")
    ] = None,
    seed: Annotated[int, typer.Option(help="For those draws.")] = 0,
    plot: options.Plot = None,
    normalizer: Annotated[
        Path | None, typer.Option(metavar="FILE.pkl", help="The saved VecNormalize that a model was trained behind.")
    ] = None,
    all_users: options.AllUsers = False,
    full: Annotated[bool, typer.Option("--full", help="Print every row, such as the EE and the power.")] = False,
) -> None:
    """Score a policy against the optimum: on the task given, else its own. Rules default to MassiveMIMO-v0."""
    named = policy in REFERENCES and not Path(policy).is_file()
    own = names_an_object(policy) and not Path(policy).is_file()
    label = policy.rpartition(":")[2] if own else Path(policy).name
    with track(f"Scoring {label}", waited=_IMPORT_SECONDS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=NoteWarning)  # the result's notes say it
        options.require_picture(plot)
        loaded: Any = None
        made_for = None
        if not named:
            loaded, made_for = _load_own(policy, context) if own else _load(Path(policy))
        was_trained = is_sb3(loaded) or not (named or own)
        if was_trained and made_for is None and env is None and scenario is None:
            raise ValueError(
                f"{policy} does not record its task: give --env or --scenario, such as --env {DEFAULT_ID}. Add --set "
                "for each keyword that it was trained with, such as --set antennas=64."
            )
        name, task = options.one_task(env, scenario, changes, made_for)
        if normalizer is not None and (named or not is_sb3(loaded)):
            raise ValueError(f"--normalizer {normalizer} is for saved models, and {policy} is none: leave it out.")
        if normalizer is None and is_sb3(loaded) and not own:
            normalizer = normaliser_of_saved_model(Path(policy))
        if named:
            loaded = REFERENCES[policy].made_for(task)
        target = task if normalizer is None else behind_normaliser(task, loaded, normalizer)
        if plot is not None:
            _require_drawable(target, loaded)
        result = solvers.evaluate(target, loaded, deterministic=deterministic, samples=samples, seed=seed)
    if as_json:
        say(to_json(result.to_dict(), indent=2))
    else:
        columns = ("Exact" if result.exact else "Sampled", "Policy", result.scores_one.title(), "Limit")
        output.print_table(f"{label if own else policy} on {name}", columns, result.rows(all_users, full))
        if result.rows(all_users) != result.rows():
            say("--all-users gives each user's rows.")
    advice = [f"Advice: {sentence}" for sentence in result.advice]
    for note in [*(remarks(loaded) if named else ()), *result.notes, *advice]:
        (complain if as_json else say)(note)
    if plot is not None:
        known = result.optimal_rates is not None or result.reference_rates is not None
        best = f"{result.scores_one} without delay, run on old gains" if task.optimum_knows_more else result.scores_one
        _draw(target, {**({best: required_score_reference(task).policy()} if known else {}), label: loaded}, plot)


def _require_drawable(target: Target, policy: PolicyLike) -> None:
    try:
        as_policy(target, policy)
    except ValueError as error:
        if user_traceback(error):
            raise
        raise ValueError(f"--plot cannot draw this policy. {error} Or leave --plot out.") from None


def _load_own(origin: str, context: typer.Context) -> tuple[Any, Task | None]:
    """A user's policy, and the task that it was made for if it says. Its modules stay until the command ends."""
    copies = Path(context.with_resource(tempfile.TemporaryDirectory()))
    policy: Any = context.with_resource(NamedObject.find(origin).loaded_here(copies))
    if reason := why_no_policy(policy):
        raise ValueError(f"{origin} {reason}")
    return policy, policy.task if isinstance(policy, solvers.Policy) else stored_task(policy)


def _load(path: Path) -> tuple[Any, Task | None]:
    """A saved policy, and the scenario that it was made for if it says."""
    zipped = path.with_name(f"{path.name}.zip") if path.name else path
    path = zipped if not path.exists() and zipped.exists() else path  # Stable-Baselines3 adds the suffix
    if path.suffix.lower() == ".py":
        raise ValueError(f"{path} is a Python file: name the policy in it too, as {path}:NAME.")
    if not path.exists() and not path.suffix:
        checks.choice("POLICY", str(path), REFERENCES)
    require_scored(path)
    if is_saved_model(path):
        model = load_model(path)
        return model, stored_task(model) or task_of_saved_policy(path)
    if is_pickle(path):
        complain(f"Notice: loading {path} runs pickle, which can run any code. Load only files that you trust.")
        policy = load_pickled_policy(path)
        return policy, task_of_saved_policy(path) or stored_task(policy)
    computed = solvers.load_policy(path)
    return computed, computed.task


def _draw(task: Target, policies: dict[str, PolicyLike], path: Path | None) -> None:
    if path is not None:
        from solvers import plots

        with track("Drawing"):
            plots.save_figure(plots.plot_policies(task, policies), path)


@app.command()
def compare(
    context: typer.Context,
    envs: options.Envs = None,
    scenarios: options.ScenarioFiles = None,
    changes: options.Changes = None,
    agents: options.Agents = None,
    seeds: Annotated[int | None, typer.Option(metavar="N", help="Runs per agent, with seeds from 0.")] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Training steps, in place of each agent's own.")
    ] = None,
    references: options.References = None,
    study_file: Annotated[
        Path | None,
        typer.Option("--study", metavar="FILE.toml", help="A study file. Other options override it."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder.")] = Path("results"),
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Log training and scores, for: tensorboard --logdir DIR.")
    ] = False,
    full: Annotated[bool, typer.Option("--full", help="Print every row, column and note.")] = False,
    resume: options.Resume = False,
) -> None:
    """Train agents, by default ppo, and place them against the optimum. A later command can add to the study."""
    show = output.print_report if full else partial(output.print_first_tables, all_rows=bool(references))
    try:
        with _resumable(context, out), track("Comparing", waited=_IMPORT_SECONDS):
            base, lists = (Study(), {}) if study_file is None else read_study_file(study_file)
            overrides = options.parse_changes(changes)
            chosen_agents = options.split_names(agents, RECIPES)
            chosen_references = options.split_names(references, REFERENCES)
            # The default references depend on the tasks, which the options may change.
            lists_references = study_file and "references" in read_toml(study_file)
            base_references = base.references if lists_references else None
            study = Study(
                tasks=[*(envs or ()), *(scenarios or ())] or base.tasks,
                agents=base.agents if chosen_agents is None else chosen_agents,
                seeds=base.seeds if seeds is None else seeds,
                steps=base.steps if steps is None else steps,
                references=base_references if chosen_references is None else chosen_references,
                overrides=overrides,
                own=base.own,
            )
            if lists:
                study = study.varied(still_varied(lists, study.agents, overrides))
            finished = run_study(
                study, out, scheduler=scheduler, workers=workers, tensorboard=tensorboard, resume=resume
            )
        show(finished)
    except RunsFailedError as error:
        show(error.report)
        raise


@contextmanager
def _resumable(context: typer.Context, out: Path) -> Iterator[None]:
    """After Ctrl-C, print the command that goes on. `main` has put the arguments into the context."""
    try:
        yield
    except KeyboardInterrupt:
        lacks_flag = context.params.get("resume") is False
        command = shlex.join(["massive-mimo", *context.obj, *["--resume"] * lacks_flag])
        complain(f"Interrupted. Finished runs are kept in {out}. To go on:\n{command}")
        raise typer.Exit(130) from None


@app.command(short_help="Run your method under the protocol, and rank it among ours.")
def benchmark(
    context: typer.Context,
    agents: options.Agents = None,
    suite: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(PROTOCOL_OF_SUITE)}.")] = "small",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the runs, tables and pictures. With a method, benchmark."),
    ] = None,
    references: options.References = None,
    tasks: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Only these tasks or families, such as Default,Queue.")
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs per agent and task. Any other number than 5 is outside the protocol."),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(metavar="N", help="The budget of a run. The protocol's is 1,000,000, or 10,000 for live."),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
) -> None:
    """Run methods under the protocol, and rank them among the stored ones. Without any, show the stored ranking."""
    chosen_agents = options.split_names(agents, RECIPES) or []
    chosen_references = options.split_names(references, REFERENCES) or []
    if not chosen_agents and not chosen_references and out is None:
        output.print_ranking(Ranking(suite, tasks=options.split_list(tasks), seeds=seeds))
        say("To rank your own method: massive-mimo benchmark --agents FILE.py:NAME")
        return
    out = out or Path("benchmark")
    with _resumable(context, out), track("Benchmarking", waited=_IMPORT_SECONDS):
        ranking = run_benchmark(
            chosen_agents,
            out,
            suite,
            references=chosen_references,
            tasks=options.split_list(tasks),
            seeds=seeds,
            steps=steps,
            scheduler=scheduler,
            workers=workers,
            resume=resume,
        )
    output.print_ranking(ranking)
    say(f"\nThe table for a paper is {out / 'ranking.tex'}. The pictures, their numbers and the runs are beside it.")


@app.command(short_help="Find what better power control saves on a map of your gains.")
def site(
    gain_map: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A row per position and a column per station, or a grid of shape (stations, y, x)."
        ),
    ],
    unit: Annotated[str, typer.Option(help="Of its values: db, loss-db or linear.")] = "db",
    columns: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The stations, by name or by position from 0.")
    ] = None,
    offset_db: Annotated[float, typer.Option(help="Added to every gain.")] = 0.0,
    table: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet or the variable.")] = None,
    missing: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help='Values that mean "not heard", as the file writes them; or none.'),
    ] = None,
    changes: options.Changes = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report and the scenario file.")] = Path("site"),
    sweep: Annotated[
        str | None, typer.Option(metavar="FIELD=A,B", help="Draw the saving at several values, as load=1,2,3.")
    ] = None,
    drops: Annotated[
        int | None, typer.Option(metavar="N", help=f"Take so many fixed drops. With a load, {DROPS} by default.")
    ] = None,
) -> None:
    """What better power control saves on your own site, from a map of its gains. Users roam unless --set says not."""
    from solvers import plots

    varied = options.parse_sweep(sweep)
    markers = [] if missing == ["none"] else options.split_list(missing)
    stations = options.split_list(columns)
    with track(f"Reading {gain_map.name}", waited=_IMPORT_SECONDS):
        survey = read_survey(
            gain_map, unit, stations, offset_db, table=table, missing=markers, spelling=options.as_flag
        )
    output.print_survey(gain_map.name, survey)
    fields: Any = {"roaming": True} | ({varied.field: varied.values[0]} if varied else {})
    fields |= options.parse_changes(changes)
    channel = fields.pop("channel", "block")
    task = Task(Scenario(**fields | {"gain_map": holding(survey.gains_db)}), channel)
    if varied is not None:
        varied.tasks(task)  # a bad value is refused before any work
    study = baselines_study(gain_map.name, task, drops, out)
    plots.save_figure(plots.plot_survey(survey), out / MAP_PICTURE)
    run_study(study, out)
    study.tasks[gain_map.name].to_toml(out / "scenario.toml", only_used=True)
    parts = write_answer(task, drops, varied, out)
    output.print_answer(parts)
    output.print_report(write_report(out))
    if (out / POLICY_FILE).exists():
        say(f"The best policy is {out / POLICY_FILE}, for solvers.load_policy and massive-mimo evaluate.")
    say(f"To train an agent: massive-mimo compare --scenario {out / 'scenario.toml'} --agents graph-lagrangian")


@app.command(short_help="Read samples from your own simulator, and score the baselines on them.")
def recorded(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An .npz, .mat or HDF5 file. Alone, it is listed.")],
    signal: Annotated[str | None, typer.Option(metavar="ARRAY", help='Such as "bk[user, sample]".')] = None,
    interference: Annotated[
        str | None, typer.Option(metavar="ARRAY", help='Such as "ck[transmitter, receiver, sample]".')
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="ARRAY", help='Such as "sigma2[user, sample]", or one number.')
    ] = None,
    changes: options.Changes = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the report and the scenario file.")] = Path("recorded"),
    all_users: options.AllUsers = False,
) -> None:
    """Show what a recording holds, and score the baselines on its test samples.

    At the powers p in mW, user u's SINR is p[u] * signal[u] / (noise[u] + sum over v of interference[u, v] * p[v]).
    Give each array's name, with its axes in the order of its shape.
    """
    given = {"signal": signal, "interference": interference, "noise": noise and options.parse_value(noise)}
    fields = options.parse_changes(changes)
    with track(f"Reading {file.name}", waited=_IMPORT_SECONDS):
        recording = read_recording(file, given, lambda role: f"--{role} ")
    channel = fields.pop("channel", "recorded")
    fields["recorded_gains"] = recording
    task = Task(Scenario(**fields), channel)
    output.print_recording(file.name, task, all_users)
    with _resumable(context, out):
        report = run_study(baselines_study(file.name, task, None, out), out)
    task.to_toml(out / "scenario.toml", only_used=True)
    output.print_report(report)
    agent = "graph-lagrangian" if task.objective.is_sum else "ppo"
    say(f"To train an agent: massive-mimo compare --scenario {out / 'scenario.toml'} --agents {agent}")


@app.command()
def report(
    folders: Annotated[
        list[Path] | None, typer.Argument(metavar="DIR...", help="A study's folder, or several. By default, results.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A new folder, in which to join them.")] = None,
) -> None:
    """Write a study's tables and plots again from its stored rows, or join several studies."""
    folders = folders or [Path("results")]
    if out is None and len(folders) > 1:
        raise ValueError(f"{len(folders)} studies need a folder in which to join them: add --out DIR.")
    with track("Writing the report", waited=_IMPORT_SECONDS):
        written = write_report(folders[0]) if out is None else join_studies(folders, out)
    output.print_report(written)
