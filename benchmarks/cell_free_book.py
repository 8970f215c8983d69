"""A recording against the code of the cell-free book. Prints Markdown.

    python benchmarks/cell_free_book.py FILE.mat

The book is Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO" (2021). FILE.mat has
what its code gives (repository emilbjornson/cell-free-book): the coefficients `bk`, `ck` and `sigma2`, and the rates
`se_full` at full power and `se_maxmin` and `se_sum` from its optimisers, with no share taken off for pilots.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import solvers
from massive_mimo_env import Scenario, Task, read_recorded_gains
from massive_mimo_env.simulation.outcomes import full_buffer_metrics

LEVELS = (20, 64, 256)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    path = parser.parse_args().file
    book = loadmat(path)
    gains = read_recorded_gains(path, "bk[user, sample]", "ck[transmitter, receiver, sample]", "sigma2[user, sample]")
    one_level = Task(Scenario(recorded_gains=gains, power_levels=1))
    rates = full_buffer_metrics(
        one_level.model.outcomes(gains.array, np.zeros((gains.samples, gains.users), int))
    ).rates
    print(f"At full power, the rates differ by at most {np.abs(rates - book['se_full'].T).max():.1e} bit/s/Hz.\n")

    print(f"| Mean, in bit/s/Hz | Full power | {' | '.join(f'{count} levels' for count in LEVELS)} | The book |")
    print("| --- |" + " ---: |" * (len(LEVELS) + 2))
    rows = (("Lowest rate", "max-min", np.min, "se_maxmin", 3), ("Sum rate", "sum-rate", np.sum, "se_sum", 2))
    for name, objective, of_users, key, digits in rows:
        optima = [solvers.solve(Scenario(recorded_gains=gains, objective=objective, power_levels=n)) for n in LEVELS]
        if not all(optimum.converged for optimum in optima):
            raise SystemExit(f"An optimum of {objective} was not certified.")
        values = [of_users(rates, axis=1).mean(), *(each.objective_value for each in optima)]
        values.append(of_users(book[key], axis=0).mean())
        print(f"| {name} | {' | '.join(f'{value:.{digits}f}' for value in values)} |")


if __name__ == "__main__":
    main()
