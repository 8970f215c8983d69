"""Score the shared weights that a study trained on `Roaming` on `Roaming19`, without training again.

python benchmarks/transfer.py STUDY_FOLDER OUT.csv
"""

import argparse
from pathlib import Path

import solvers
from solvers.agents import transfer
from solvers.agents.saved import load_model
from solvers.reports.table import write_csv

TARGET = "MassiveMIMO-Roaming19-v0"
COLUMNS = ("policy", "seed", "score", "score_low", "score_high", "energy_efficiency", "worst_shortfall", "decision_ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path)
    options = parser.parse_args()
    rows = []
    paths = sorted(options.study.glob("runs/MassiveMIMO-Roaming-v0*/ppo-shared*/model.zip"))
    if not paths:
        parser.error(f"{options.study} holds no shared model of MassiveMIMO-Roaming-v0: run make leaderboard.")
    for path in paths:
        policy = transfer(load_model(path), TARGET)
        result = solvers.evaluate(TARGET, policy)
        seconds = solvers.seconds_per_decision(TARGET, policy)
        metrics = result.score, *(result.score_interval or ()), result.energy_efficiency, result.worst_shortfall
        rows.append([*path.parent.name.rsplit("-seed", 1), *metrics, 1e3 * seconds])
    write_csv(options.out, COLUMNS, rows)


if __name__ == "__main__":
    main()
