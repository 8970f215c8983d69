"""No function writes over a file of another kind, and each writes over its own."""

import errno
from pathlib import Path

import pytest
from support import DEFAULT, ID

import solvers
from massive_mimo_env import TASKS, write_example_site
from massive_mimo_env.inputs.files import explain

WRITERS = {
    "example site": write_example_site,
    "scenario": DEFAULT.to_toml,
    "task": TASKS[ID].to_toml,
    "table": lambda path: solvers.solve(ID).policy.save(path),
    "look-up table": lambda path: solvers.solve(ID).policy.to_csv(path),
    "constant policy": lambda path: solvers.save_policy(solvers.full_power_policy(ID), path),
}
USERS_FILES = ["north,south\n-90,-100\n", 'agents = ["ppo"]\n[set]\nantennas = 64\n']


@pytest.mark.parametrize("text", USERS_FILES)
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_users_file_is_kept(write, text, tmp_path):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(ValueError, match="would be lost"):
        write(tmp_path / "mine")
    assert (tmp_path / "mine").read_text() == text


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_an_empty_file_or_an_earlier_output_is_replaced(write, tmp_path):
    path = tmp_path / "output"
    path.touch()
    write(path)
    size = path.stat().st_size
    write(path)
    assert path.stat().st_size == size > 0


@pytest.mark.parametrize("flag", ["--save", "--csv"])
def test_solve_refuses_such_a_file_before_it_prints_anything(flag, cli):
    Path("survey.csv").write_text(USERS_FILES[0])
    code, output, errors = cli("solve", flag, "survey.csv")
    assert (code, output) == (1, "") and "would be lost" in errors


def test_a_file_that_another_program_holds_open_is_to_be_closed():
    assert "close it" in explain(PermissionError(errno.EACCES, "Access is denied", "results.csv"))
