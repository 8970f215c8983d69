"""The command line of the scripts that make figures. An experiment returns rows, to store as CSV and to draw."""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from solvers.optimum.threads import local_cores
from solvers.plots import save_figure
from solvers.progress import track
from solvers.reports.table import write_csv

Row = dict[str, Any]


@dataclass(frozen=True)
class Budget:
    """`quick` keeps three points of each axis, and cuts the updates and samples short."""

    quick: bool
    map: Callable[..., Iterable[list[Row]]]

    @property
    def updates(self) -> int:
        return 100 if self.quick else 20_000

    @property
    def samples(self) -> int:
        return 300 if self.quick else 20_000

    def thin(self, values: Sequence[Any]) -> Sequence[Any]:
        return [values[0], values[len(values) // 2], values[-1]] if self.quick else values

    def run(self, function: Callable[..., list[Row]], cases: Iterable[tuple[Any, ...]]) -> list[Row]:
        cases = list(cases)
        rows = []
        with track("Points", len(cases)) as bar:
            for found in self.map(function, *zip(*cases, strict=True)):
                rows += found
                bar.update(1)
        return rows


Figures = Mapping[str, tuple[Callable[[Budget], list[Row]], Callable[[Sequence[Row]], Figure]]]


def _start_worker() -> None:
    os.environ.update(MASSIVE_MIMO_NO_PROGRESS="1")


def main(description: str, figures: Figures, out: str) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(figures)}; by default all")
    parser.add_argument("--out", type=Path, default=Path(out), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a few points only, to see that it runs")
    options = parser.parse_args()
    if not set(options.names) <= set(figures):
        parser.error(f"{' '.join(options.names)}: choose from {', '.join(figures)}")
    os.environ.update(MASSIVE_MIMO_NO_CACHE="1", OMP_NUM_THREADS="1")
    with ProcessPoolExecutor(local_cores(), multiprocessing.get_context("spawn"), _start_worker) as pool:
        budget = Budget(options.quick, pool.map)
        for name in options.names or figures:
            experiment, draw = figures[name]
            rows = experiment(budget)
            cells = ([float(f"{x:.8g}") if isinstance(x, float) else x for x in row.values()] for row in rows)
            write_csv(options.out / f"{name}.csv", list(rows[0]), cells)
            save_figure(draw(rows), options.out / f"{name}.png")
            print(f"Wrote {options.out / name}.png and .csv", flush=True)
