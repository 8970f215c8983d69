"""Drawing the rows of `paper_experiments`."""

from collections.abc import Callable, Sequence
from typing import Any

from figure_runner import Row
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, PercentFormatter
from paper_experiments import LAWS, MIN_RATES

from solvers.plots import COLOURS, EFFICIENCY, new_figure

_RETURN = "expected discounted total reward\n(bit/s/Hz per mW)"
# A line, rings and crosses stay apart to the eye where the three policies coincide.
_POLICIES: dict[str, dict[str, Any]] = {
    "exact": {"label": "exact optimum", "linestyle": "-"},
    "value-iteration": {"label": "Algorithm 1", "linestyle": "", "marker": "o", "fillstyle": "none", "markersize": 7},
    "ergodic": {"label": "ergodic policy", "linestyle": ":", "marker": "x", "markersize": 4},
    "best-feasible-constant": {"label": "best feasible constant power", "linestyle": "--"},
}
# Marks behind the points that need a warning.
_FLAGS: list[tuple[Callable[[Row], bool], dict[str, Any]]] = [
    (
        lambda row: row["worst_shortfall"] > 0.01 * row["min_rate"],
        {"label": "misses a rate by over 1%", "marker": "s", "markersize": 13, "color": "0.82"},
    ),
    (lambda row: row["converged"] is False, {"label": "not converged", "marker": "+", "markersize": 20, "color": "k"}),
]


def _where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _columns(rows: Sequence[Row], *names: str) -> list[list[Any]]:
    return [[row[name] for row in rows] for name in names]


def _draw_policies(axes: Axes, rows: Sequence[Row], x: str, y: str, colour: str | None, size: float = 1) -> None:
    for index, (policy, style) in enumerate(_POLICIES.items()):
        (line,) = axes.plot(*_columns(_where(rows, policy=policy), x, y), color=colour or COLOURS[index], **style)
        line.set(markersize=line.get_markersize() * size, linewidth=1.5 * size ** (2 if policy == "exact" else 1))
    for applies, style in _FLAGS:
        axes.plot(*_columns(list(filter(applies, rows)), x, y), linestyle="", zorder=0, **style)
    axes.grid(alpha=0.25)


def _keys(rows: Sequence[Row], colour: str | None) -> list[Line2D]:
    styles = [(index, style) for index, (policy, style) in enumerate(_POLICIES.items()) if _where(rows, policy=policy)]
    keys = [Line2D([], [], color=colour or COLOURS[index], **style) for index, style in styles]
    return keys + [Line2D([], [], linestyle="", **style) for applies, style in _FLAGS if any(map(applies, rows))]


def returns(rows: Sequence[Row], x: str, label: str, family: tuple[str, str] | None = None) -> Figure:
    """One of the paper's figures, in a panel per minimum rate. `family` is a column and its symbol."""
    figure = new_figure(14, 5.2 if family else 4.5)
    members = sorted({row[family[0]] for row in rows}) if family else []
    # Each member is drawn finer than the one under it, so that all show where they coincide.
    looks = list(zip(members, COLOURS, (2.0, 1.6, 1.15, 0.7), strict=False))
    for axes, rate in zip(figure.subplots(1, len(MIN_RATES)), MIN_RATES, strict=True):
        own = _where(rows, min_rate=rate)
        if family is None:
            _draw_policies(axes, own, x, "discounted_return", None)
        else:
            for member, colour, size in looks:
                _draw_policies(axes, _where(own, **{family[0]: member}), x, "discounted_return", colour, size)
        axes.set(xlabel=label, ylabel=_RETURN, title=f"minimum rate {rate:g} bit/s/Hz" if rate else "no minimum rate")
    keys = _keys(rows, "black" if family else None)
    if family:
        keys += [Line2D([], [], color=c, linewidth=1.5 * s**2, label=f"{family[1]} = {m}") for m, c, s in looks]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False, columnspacing=1.2)
    figure.supxlabel("Points at which no policy can meet the minimum rate are left out.", fontsize=9)
    return figure


def trade_off(rows: Sequence[Row]) -> Figure:
    figure = new_figure(7, 4.5)
    axes = figure.subplots()
    _draw_policies(axes, rows, "min_rate", "energy_efficiency", None)
    axes.set(xlabel="minimum rate of each user (bit/s/Hz)", ylabel=EFFICIENCY, title="What a minimum rate costs")
    axes.legend(handles=_keys(rows, None), frameon=False, loc="lower left")
    return figure


def convergence(rows: Sequence[Row]) -> Figure:
    figure = new_figure(10.5, 4.5)
    axes = figure.subplots()
    for index, start in enumerate(dict.fromkeys(row["start"] for row in rows)):
        own = _where(rows, start=start)
        last = own[-1]
        ending = f"{'stopped' if last['converged'] else 'not converged'} at update {last['update']:,}"
        result = f"EE gap {last['final_gap']:.2%}, shortfall {last['final_shortfall']:.2g} bit/s/Hz"
        label = f"start {start:g}: {ending}\n{result}"
        style: dict[str, Any] = {"marker": "osD^v"[index], "linestyle": ("-", "--", "-.", ":")[index % 4]}
        axes.loglog(*_columns(own, "update", "distance"), color=COLOURS[index], label=label, markevery=[-1], **style)
    axes.set(xlabel="multiplier update", ylabel="distance from the optimal multipliers (1/mW)")
    axes.set_title("Algorithm 1 on MassiveMIMO-v0")
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False, labelspacing=1)
    return figure


def real_antennas(rows: Sequence[Row]) -> Figure:
    figure = new_figure(12, 4.5)
    left, right = figure.subplots(1, 2)
    for law, colour, line, (marker, size) in zip(LAWS, COLOURS, ("--", "-"), (("o", 10), ("s", 4)), strict=False):
        model, real = (_where(rows, quantity=name, direct_law=law) for name in ("model_ee", "antenna_ee"))
        left.plot(*_columns(model, "antennas", "value"), line, color=colour, label=f"{law} law: the model's figure")
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": size, "fillstyle": "none"}
        label = f"{law} law: its policy on antennas"
        left.errorbar(*_columns(real, "antennas", "value", "half_width_95"), linestyle="", label=label, **style)
    left.set(xlabel="antennas", ylabel=EFFICIENCY, title="The exact policy, with no minimum rate")
    losses = _where(rows, quantity="quantising_loss")
    for index, (law, rate) in enumerate(dict.fromkeys((row["direct_law"], row["min_rate"]) for row in losses)):
        own = _columns(_where(losses, direct_law=law, min_rate=rate), "link_states", "value", "half_width_95")
        label = f"{law} law, " + (f"minimum rate {rate:g} bit/s/Hz" if rate else "no minimum rate")
        style = {"marker": "os^"[index], "linestyle": ("--", "-", "-.")[index], "fillstyle": "none"}
        right.errorbar(*own, color=COLOURS[index], label=label, **style)
    right.set(xlabel="bins per link, $Q_S$", ylabel="EE lost to a policy that knows the gains", yscale="log")
    right.set_title("The cost of quantising, at 128 antennas")
    right.yaxis.set_major_formatter(PercentFormatter(1, decimals=2))
    right.yaxis.set_minor_formatter(NullFormatter())
    for axes in (left, right):
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, fontsize=9)
    figure.supxlabel("Bars are 95% intervals; most are smaller than their marks.", fontsize=9)
    return figure
