"""The paper's four figures and three that it lacks, each as a picture and as CSV.

python benchmarks/paper_figures.py [--out DIR] [--quick] [NAME ...]
"""

from collections.abc import Callable, Sequence
from functools import partial

import paper_experiments as experiments
import paper_plots as plots
from figure_runner import Row, main
from matplotlib.figure import Figure

_by_snr = partial(plots.returns, x="max_snr_db", label="maximum transmit SNR (dB)")
FIGURES: dict[str, Callable[[Sequence[Row]], Figure]] = {
    "discount": partial(plots.returns, x="discount", label="discount factor"),
    "snr_by_bins": partial(_by_snr, family=("link_states", "$Q_S$")),
    "snr_by_levels": partial(_by_snr, family=("power_levels", "$Q_A$")),
    "antennas": partial(plots.returns, x="antennas", label="antennas"),
    "trade_off": plots.trade_off,
    "convergence": plots.convergence,
    "real_antennas": plots.real_antennas,
}


if __name__ == "__main__":
    main(__doc__, {name: (getattr(experiments, name), draw) for name, draw in FIGURES.items()}, "results/paper")
