"""A new metric or protocol is declared in one place, one `Table` serves all outputs, and reports suit their reader."""

from dataclasses import replace

import pytest
from support import ID, read_csv

import solvers
from solvers.benchmark import run_benchmark
from solvers.benchmark.protocol import V1
from solvers.reports import console, latex
from solvers.reports.table import Table, markdown
from solvers.scoring.metrics import METRICS, Metric
from solvers.study import Report, Study, run_study
from solvers.study.folder import Folder


def test_a_metric_that_is_added_in_one_place_reaches_the_result_the_csv_files_and_the_report(monkeypatch, tmp_path):
    spread = Metric(
        "rate_spread", "Rate spread", "bit/s/Hz", ".4f", compute=lambda result: abs(result.rates[0] - result.rates[1])
    )
    monkeypatch.setitem(METRICS, spread.name, spread)
    result = solvers.evaluate(ID, solvers.full_power_policy(ID))
    expected = abs(result.rates[0] - result.rates[1])
    assert result.to_dict()["rate_spread"] == expected and "Rate spread (bit/s/Hz)" in result.table()
    run_study(Study(ID, agents=[], references=["full-power"]), tmp_path)
    for name in ("results.csv", "summary.csv"):
        assert float(read_csv(tmp_path / name)[0]["rate_spread"]) == pytest.approx(expected)
    page = Report(tmp_path).markdown()
    assert "Rate spread (bit/s/Hz)" in page and f"{expected:.4f}" in page


def test_another_protocol_is_only_another_value(tmp_path):
    protocol = replace(
        V1, version="mine", suites={"paper": (ID,)}, metric=METRICS["score"], lowest_counted=-100, pictures=()
    )
    ranking = run_benchmark([], tmp_path, "paper", references=["full-power"], protocol=protocol)
    (row,) = (row for row in read_csv(tmp_path / "ranking.csv") if row["policy"] == "full-power")
    assert float(row["score"]) == pytest.approx(solvers.evaluate(ID, solvers.full_power_policy(ID)).score)
    assert "Suite paper, protocol mine" in ranking.markdown() and not (tmp_path / "profiles.pdf").exists()


def test_a_users_text_stays_text_in_every_renderer(capsys):
    table = Table("[red]a_b", ("Name", "<b>"), [("[bold]x|y$", "50%")], ["*note*"])
    console.show(table)
    assert "[bold]x|y$" in capsys.readouterr().out
    assert r"| \[bold\]x\|y\$ | 50% |" in markdown(table) and "&lt;b&gt;" in markdown(table)
    assert r"{[}bold{]}x\textbar{}y\$ & 50\%" in latex.document([table], "")


def test_the_first_table_fits_80_columns_and_one_option_shows_the_rest(cli):
    arguments = ("compare", "--agents", "q-learning", "--steps", 2048, "--out", "out")
    code, short, _ = cli(*arguments)
    assert code == 0 and max(map(len, short.splitlines())) <= 80
    assert all(word in short for word in ("exact", "q-learning", "best-constant", "Strict score", "'s rate by "))
    assert "- q-learning: " in short and "ergodic" not in short and "Worst" not in short
    full = cli(*arguments, "--full")[1]
    assert "ergodic" in full and "Worst" in full


def test_the_first_table_has_the_notes_without_which_a_row_would_mislead(tmp_path):
    (ordinary,) = run_study(Study(ID, agents="q-learning", steps=1024, references=[]), tmp_path).runs
    changes = {"changed_fields": ["antennas"]}, {"score_ceiling": 1.1}, {"settings": {"steps": 9}, "counted_steps": 10}
    for change in ({}, *changes):
        Folder(tmp_path).write(replace(ordinary, notes=["Mind this."], **change))
        assert ("q-learning: Mind this." in Report(tmp_path).first_table(ID).notes) == bool(change)


def test_variants_of_one_number_are_drawn_against_it(tmp_path):
    study = Study(ID, agents=[], references=["full-power"])
    run_study(study.varied({"set": {"min_rate": [9.5, 9]}}), tmp_path)
    rows = read_csv(tmp_path / "variants.csv")
    assert [(row["task"], row["policy"], float(row["min_rate"])) for row in rows] == [
        (ID, "full-power", 9),
        (ID, "full-power", 9.5),
    ]
    assert float(rows[1]["strict_score"]) == pytest.approx(
        solvers.evaluate(ID, solvers.full_power_policy(ID)).strict_score
    )
    assert (tmp_path / "variants.pdf").read_bytes().startswith(b"%PDF")
    run_study(study.varied({"set": {"min_rate": [9], "antennas": [128, 256]}}), tmp_path)
    assert not (tmp_path / "variants.pdf").exists()  # two numbers vary now
