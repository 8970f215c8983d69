"""Every code block and notebook is executed, at a small budget, and the docs' tables match the stored rows.

The libraries' recipes are run by `clients/`.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ID, ROOT, python

import massive_mimo_env
import solvers
from massive_mimo_env import TASKS
from solvers.benchmark.protocol import V1
from solvers.study import Report, Study, run_study
from solvers.study.folder import Folder
from solvers.study.plan import planned

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LEADERBOARDS = sorted((ROOT / "benchmarks" / "leaderboard").glob("*.toml"))
STEPS = "2048"
SMALL_BUDGETS = {"compare": ["--steps", STEPS], "benchmark": ["--steps", STEPS, "--seeds", "1"]}

pytestmark = pytest.mark.usefixtures("shared_optima")


def read(path):
    return path.read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^ *```(\w*)\n(.*?)^ *```", read(page), re.M | re.S)


def small(code):
    return re.sub(r"(learn\(|steps=|STEPS = )\d+(_000)+", rf"\g<1>{STEPS}", code)


def name(path):
    return f"task-{path.stem}" if path.parent.name == "tasks" else path.stem


def run_command(line, cli):
    program, *arguments = shlex.split(line, comments=True)
    if program == "massive-mimo":
        code, _, errors = cli(*arguments, *SMALL_BUDGETS.get(arguments[0], []))
        assert code == 0, errors
    elif program == "make":
        # Its set-up made this environment, and the tests cannot run themselves: run what else it would.
        done = subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True, text=True)
        for command in re.findall(r"^\.venv/bin/(massive-mimo .*)", done.stdout, re.M):
            run_command(command, cli)
    elif arguments[0].endswith(".py"):
        subprocess.run([sys.executable, *arguments], check=True)
    elif arguments[:2] == ["-m", "solvers"]:
        assert "Usage: massive-mimo" in python(
            f"import runpy, sys; sys.argv = {[program, *arguments[2:], '-h']}; runpy.run_module('solvers')"
        )
    else:
        if program == "python":
            _, program, *arguments = arguments
        assert (program, arguments[0]) == ("pip", "install")
        offline = ["--dry-run", "--no-index", "--no-build-isolation"]
        done = subprocess.run(
            [sys.executable, "-m", "pip", *arguments, *offline], cwd=ROOT, capture_output=True, text=True
        )
        assert done.returncode == 0 and "does not provide the extra" not in done.stderr, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page.stem not in ("libraries", "ray-tracers")], ids=name
)
def test_code_blocks_run(page, cli, restored_channels):
    if page.stem != "solvers":
        pytest.importorskip("stable_baselines3")
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, code in blocks(page):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(small(code), page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            run_command(line, cli)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebooks_keep_their_pictures_and_run(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    def pictures():
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ()))

    if "`rl` extra" in read(path):
        pytest.importorskip("stable_baselines3")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures()
    for cell in notebook.cells:
        cell.source = small(cell.source).replace("OPTIONS = []", 'OPTIONS = ["--quick"]')
    for folder in ("examples", "benchmarks"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    (tmp_path / "notebooks").mkdir()
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # noqa: PTH120
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path / "notebooks"}}).execute()
    assert pictures() == stored > 0


@pytest.mark.parametrize("settings", LEADERBOARDS, ids=name)
def test_the_leaderboard_is_its_stored_rows_of_todays_agents_and_tasks(settings):
    folder, study = settings.with_suffix(""), Study.from_toml(settings)
    Folder(folder).require_free_for(study, resume=False)
    assert len(Report(folder).runs) == len(planned(study.to_dict()))
    for task in study.tasks:
        assert f"<!-- study: {folder.name} {task.split()[0]}" in read(ROOT / "docs" / "leaderboard.md")


@pytest.fixture
def leaderboard_page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import leaderboard_page

    return leaderboard_page


def test_the_leaderboards_and_the_readmes_tables_are_from_the_stored_rows(leaderboard_page):
    for path, text in leaderboard_page.pages().items():
        assert read(path) == text, "run benchmarks/leaderboard_page.py"
        assert text.count("<!--") == len(leaderboard_page._MARKED_TABLE.findall(text)) > 0
    runs = [run for run in Report(V1.stored_rows).runs if (run.policy, run.task) == ("graph-lagrangian", ID)]
    middle = np.mean(sorted(run.result.strict_score for run in runs)[1:4])
    assert f"| graph-lagrangian | model-free | {middle:.3f} |" in read(ROOT / "README.md")


@pytest.mark.slow
def test_a_row_is_stored_only_inside_the_protocol(leaderboard_page, tmp_path):
    def level_nine(observations):
        return np.full((len(observations), 2), 9)

    run_study(Study(ID, "q-learning", steps=1024, references=[]), tmp_path / "short")
    with pytest.raises(ValueError, match="q-learning cannot be stored: its seeds"):
        leaderboard_page.store([V1.stored_rows, tmp_path / "short"], tmp_path / "rows")
    level_nine.track = "model-free"
    run_study(Study(ID, [], references=[level_nine]), tmp_path / "mine")
    leaderboard_page.store([V1.stored_rows, tmp_path / "mine"], tmp_path / "rows")
    runs = Report(tmp_path / "rows").runs
    assert [run for run in runs if run.policy != "level_nine"] == Report(V1.stored_rows).runs != runs


def test_every_task_has_its_current_page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import task_pages

    assert all(f"[`{env_id}`]" in read(ROOT / "docs" / "tasks.md") for env_id in TASKS)
    for path, text in task_pages.pages().items():
        assert read(path) == text, "run benchmarks/task_pages.py"
    assert json.loads(read(task_pages.VALUES))[ID]["value"] == pytest.approx(solvers.solve(ID).objective_value)


def test_the_citation_has_this_version():
    assert f"\nversion: {massive_mimo_env.__version__}\n" in read(ROOT / "CITATION.cff")


@pytest.mark.slow
def test_the_insite_recipe_adds_up_the_powers_of_the_paths(cli):
    rng = np.random.default_rng(0)
    powers_dbm = rng.uniform(-130, -80, (2, 60, 3)).round(2)
    counts = rng.integers([[0], [1]], 4, (2, 60))
    Path("study_area").mkdir()
    for station in range(2):
        lines = [*["# Receiver Set: grid"] * 21, "60"]
        for receiver, count in enumerate(counts[station]):
            lines += [f"{receiver + 1} {count}", *["-99.9 1.2e-06 3e-08"] * bool(count)]
            for path, power in enumerate(powers_dbm[station, receiver, :count]):
                lines += [f"{path + 1} 1 {power} 31.9 1.7e-06 84.0 40.3 90.9 -13.4", "Tx-R-Rx", *["166 104 22"] * 3]
        Path(f"study_area/city.paths.t00{station + 1}_01.r002.p2m").write_text("\n".join(lines))
    (_, code), (_, command) = blocks(ROOT / "docs" / "ray-tracers.md")[-2:]
    exec(code, {})
    run_command(command.replace(" #", " --set power_levels=2 #"), cli)
    gains = massive_mimo_env.Scenario.from_toml("site/scenario.toml").gain_map.gains_db
    expected = (10 ** (powers_dbm / 10) * (np.arange(3) < counts[..., None])).sum(axis=2).T
    np.testing.assert_allclose(10 ** (gains / 10), expected)
