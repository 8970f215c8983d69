"""The finite-state model of a scenario: its links, their chains, and their mean rates.

The env samples this model, and the solvers read it. A mean rate is always the integral of `radio.rates`, whose
integrand has a factor for each link. The size of a task decides only how much of that is worked out beforehand:

    the task                    what is stored                          read by
    few states and actions      every outcome row                       `outcomes`
    few links per user          each user's rate, by its own links      `rates`, and the exact solvers
    any other                   the factors, for a compiled integral    `rates`

`rates_at_every_level` shares one product of the interferers' factors among a user's levels, so it integrates by itself.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, reduce
from operator import mul
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.spaces import MultiDiscrete
from typing_extensions import override

from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, digits, read_only, strides
from massive_mimo_env.radio import chains, rates
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.network import LinkScale, RateModel

if TYPE_CHECKING:
    from massive_mimo_env.radio.factor_tables import FactorTables

MODEL_VERSION = 1
"""Raised by any change to the numbers that a scenario gives. Stored optima and studies are keyed by it."""

# Each stage of the computation is tabulated if its table has at most so many entries.
_FACTOR_TABLE_ENTRIES = 2**24
_RATE_TABLE_ENTRIES = 2**22
_OUTCOME_TABLE_ENTRIES = 2**21
_WORK_ENTRIES = 2**18  # per piece of a batch that is integrated directly


class _OutcomeTable(NamedTuple):
    """Every outcome row of a small task. A row's index is bins·`bin_strides` + levels·`level_strides`."""

    rows: Floats
    bin_strides: Ints
    level_strides: Ints
    all_strides: list[int]
    """Both, as one list."""


class LinkModel(RateModel):
    """Each link is observed in one of `link_states` bins, and a rate is the mean over the gains in those bins.

    With a delay, it is also the mean over the bins that the links may have moved to since.
    Get one from `link_model`. Here U is the number of users, and n that of the links per user.

    Attributes:
        snr_per_mw: Shape (U, U): β/σ² at each receiving user (row) from each transmitting user (column).
        gain_units: Shape (U, n): the mean of a link's gain after combining, in units of β, over its shape m.
        shapes: The shape m of the Gamma distribution of a direct and of a cross link.
        chains: Shape (2, bins, bins): the transition matrices of a direct and of a cross link.
        aging: The same shape: the probability of each present bin (column), given the observed one (row).
        link_kinds: Shape (U·n,): which of the two each link follows.
    """

    finite_states = True
    defining_channel = "fsmc"

    def __init__(self, scenario: Scenario) -> None:
        scenario.require_binnable("The finite-state model")
        super().__init__(scenario)
        users = scenario.users
        per_user = scenario.links_per_user
        cell = np.arange(users) // scenario.users_per_cell
        snr_db = scenario.large_scale_gains_db.reshape(scenario.cells, users) - scenario.noise_dbm
        self.snr_per_mw = read_only(10 ** (snr_db[cell] / 10))
        direct = np.broadcast_to(np.arange(per_user) == 0, (users, per_user))
        self.gain_units = read_only(np.where(direct, scenario.array_gain / scenario.direct_shape, 1.0))
        self.link_kinds = read_only(np.where(direct, 0, 1).ravel())
        # One cell has no cross links, and its Doppler is not checked against their chain.
        self.shapes = (scenario.direct_shape, 1 if per_user > 1 else scenario.direct_shape)
        self.chains = read_only(
            np.stack([chains.transition_matrix(m, scenario.link_states, scenario.doppler) for m in self.shapes])
        )
        self.aging = read_only(np.linalg.matrix_power(self.chains, scenario.csi_delay_slots))
        self._link_snr = np.take_along_axis(self.snr_per_mw, self.transmitters, axis=1) * self.gain_units
        self._nodes, self._node_weights = rates.quadrature(
            self._link_snr.sum(axis=1).max() * scenario.direct_shape * scenario.max_power_mw
        )

    def __reduce__(self) -> tuple[object, ...]:
        return link_model, (self.scenario,)  # tables are rebuilt, not copied

    @staticmethod
    @override
    def of(scenario: Scenario) -> "LinkModel":
        return link_model(scenario)

    @staticmethod
    @override
    def observation_space(scenario: Scenario, entries: slice | Ints) -> MultiDiscrete:
        return MultiDiscrete(scenario.state_sizes[entries])

    @staticmethod
    @override
    def link_scale(scenario: Scenario) -> LinkScale:
        bins = scenario.link_states
        return LinkScale(
            title="Link states",
            axis_label="link state (0 is the weakest gain)",
            heading=f"link states 0-{bins - 1}",
            factor=1,
            limits=(-0.5, bins - 0.5),
            colours=max(bins, 2),
            labelled=True,
        )

    @override
    def outcomes(self, observations: Observations, levels: Ints) -> Floats:
        table = self._outcome_table
        if table is None:
            return self.outcomes_of_rates(self.rates(observations, levels), levels)
        if observations.ndim == 1:  # for a single slot, plain Python is faster than NumPy's calls
            return table.rows[sum(map(mul, observations.tolist() + levels.tolist(), table.all_strides))].copy()
        return table.rows.take(observations @ table.bin_strides + levels @ table.level_strides, axis=0)

    def rates(self, bins: Ints, levels: Ints) -> Floats:
        """Mean rates (..., U) in bit/s/Hz, for bins (..., links) and levels (..., U)."""
        if self._small_rate_tables is not None:
            return self._small_rate_tables[self._table_place(bins, levels[..., self.transmitters])]
        from massive_mimo_env.radio.kernels import binned_rates

        bins = np.ascontiguousarray(bins, np.int64).reshape(-1, *self.transmitters.shape)
        result = np.empty(bins.shape[:2])
        binned_rates(bins, np.ascontiguousarray(levels, np.int64).reshape(result.shape), self.factor_tables, result)
        return result.reshape(levels.shape)

    @cached_property
    def factor_tables(self) -> "FactorTables":
        """What the compiled rate integral reads."""
        from massive_mimo_env.radio.factor_tables import factor_tables

        quadrature = (self._nodes, self._node_weights)
        return factor_tables(
            self._link_snr, self.powers_mw, self.transmitters, self.aging, self.scenario.direct_shape, quadrature
        )

    @override
    def mean_gains(self, observations: Observations) -> Floats:
        bin_means = np.stack([chains.bin_moments(shape, self.scenario.link_states, 1) for shape in self.shapes])
        means = bin_means[self.link_kinds, observations]
        return means.reshape(*observations.shape[:-1], *self._link_snr.shape) * self._link_snr

    def rates_at_every_level(self, bins: Ints, levels: Ints) -> Floats:
        """Shape (..., U, Q_A): each user's rate at each of its own levels, while the others keep theirs."""
        heard = levels[..., self.transmitters]
        own = np.arange(self.scenario.power_levels)
        if self._small_rate_tables is not None:
            heard[..., 0] = 0
            user, action, state = (index[..., None] for index in self._table_place(bins, heard))
            return self._small_rate_tables[user, action + own * len(own) ** (heard.shape[-1] - 1), state]
        result = np.empty((levels.size, len(own)))
        for rows, (user, link, level, state) in self._pieces(bins, heard, len(own)):
            interference = self._factors_at(user, link, level, state)[:, 1:].prod(axis=1)
            signal = self._factors_at(user[:, None], link[:1], own[:, None], state[:, None, :1])[:, :, 0]
            result[rows] = np.einsum("ran,rn->ra", signal, interference * self._node_weights)
        return result.reshape(*levels.shape, -1)

    def _table_place(self, bins: Ints, heard: Ints) -> tuple[Ints, Ints, Ints]:
        """Indices into `rate_tables`. `heard` (..., U, n) is the level on each of a user's links."""
        users, per_user = self.transmitters.shape
        action = heard @ strides(self.scenario.power_levels, per_user)
        return np.arange(users), action, bins.reshape(heard.shape) @ strides(self.scenario.link_states, per_user)

    def _pieces(self, bins: Ints, heard: Ints, spare: int = 0) -> Iterator[tuple[Ints, tuple[Ints, ...]]]:
        """A batch's users in rows, few at a time, with their indices for `_factors`.

        A piece leaves room for `spare` more factors per row.
        """
        users, per_user = self.transmitters.shape
        bins = bins.reshape(-1, per_user)
        heard = heard.reshape(-1, per_user)
        size = max(1, _WORK_ENTRIES // ((per_user + spare) * len(self._nodes)))
        for start in range(0, len(bins), size):
            rows = np.arange(start, min(start + size, len(bins)))
            yield rows, ((rows % users)[:, None], np.arange(per_user), heard[rows], bins[rows])

    def _factors_at(self, *place: Ints) -> Floats:
        return self._factors(*place) if self._factor_table is None else self._factor_table[place]

    def rate_tables(self) -> Floats:
        """Each user's rate by the levels and bins of its own links, shape (U, Q_A^n, Q_S^n)."""
        scenario = self.scenario
        per_user = self.scenario.links_per_user
        tables = np.empty((scenario.users, scenario.power_levels**per_user, scenario.link_states**per_user))
        for user, table in enumerate(tables):
            table[:] = rates.rate_table(self._user_factors(user), self._node_weights)
        return tables

    def action_powers_mw(self) -> Floats:
        """Shape (actions,): the transmit power of all users together."""
        return np.ravel(reduce(np.add.outer, [self.powers_mw] * self.scenario.users)).copy()

    def local_actions(self) -> Ints:
        """Shape (U, actions): the row of each user's rate table that each joint action selects."""
        scenario = self.scenario
        levels = digits(np.arange(scenario.action_count), scenario.power_levels, scenario.users)
        place = strides(scenario.power_levels, scenario.links_per_user)
        return np.array([levels[:, heard] @ place for heard in self.transmitters], dtype=np.int32)

    def _factors(self, user: Ints, link: Ints, level: Ints, state: Ints) -> Floats:
        """The integrand's factors, shape (..., n, nodes). The indices broadcast to (..., n)."""
        t = (self._link_snr[user, link] * self.powers_mw[level])[..., None] * self._nodes
        if not self.scenario.csi_delay_slots:
            return self._factors_in_bins(t, state)
        per_user = t.shape[-2]
        kinds = self.link_kinds[:per_user]
        factors = np.zeros(())
        for present in range(self.scenario.link_states):
            probabilities = self.aging[kinds, state, present]
            factors = factors + probabilities[..., None] * self._factors_in_bins(t, np.full(per_user, present))
        return factors

    def _factors_in_bins(self, t: Floats, state: Ints) -> Floats:
        """The factors for gains that lie in the bins `state`, where t is each link's mean SNR times each node."""
        bins = self.scenario.link_states
        state = state[..., None]
        signal = rates.signal_factor(t[..., :1, :], state[..., :1, :], bins, self.scenario.direct_shape)
        state = np.broadcast_to(state, (*state.shape[:-2], t.shape[-2], 1))
        return np.concatenate([signal, rates.interference_factor(t[..., 1:, :], state[..., 1:, :], bins)], axis=-2)

    def _user_factors(self, user: int) -> Floats:
        """Shape (n, Q_A, Q_S, nodes)."""
        scenario = self.scenario
        level, state, link = np.ogrid[: scenario.power_levels, : scenario.link_states, : scenario.links_per_user]
        return np.moveaxis(self._factors(np.array(user), link, level, state), 2, 0)

    @cached_property
    def _factor_table(self) -> Floats | None:
        scenario = self.scenario
        per_link = scenario.power_levels * scenario.link_states * len(self._nodes)
        if scenario.links * per_link > _FACTOR_TABLE_ENTRIES:
            return None
        return np.ascontiguousarray([self._user_factors(user) for user in range(scenario.users)])

    @cached_property
    def _small_rate_tables(self) -> Floats | None:
        scenario = self.scenario
        per_user = (scenario.power_levels * scenario.link_states) ** scenario.links_per_user
        return self.rate_tables() if scenario.users * per_user <= _RATE_TABLE_ENTRIES else None

    @cached_property
    def _outcome_table(self) -> _OutcomeTable | None:
        scenario = self.scenario
        pairs = scenario.link_states**scenario.links * scenario.action_count
        if pairs * (1 + 3 * scenario.users + scenario.links) > _OUTCOME_TABLE_ENTRIES:
            return None
        state, action = np.divmod(np.arange(pairs), scenario.action_count)
        levels = digits(action, scenario.power_levels, scenario.users)
        table = self.outcomes_of_rates(self.rates(digits(state, scenario.link_states, scenario.links), levels), levels)
        per_bin = strides(scenario.link_states, scenario.links) * scenario.action_count
        per_level = strides(scenario.power_levels, scenario.users)
        return _OutcomeTable(table, per_bin, per_level, per_bin.tolist() + per_level.tolist())


@lru_cache(maxsize=4)
def link_model(scenario: Scenario) -> LinkModel:
    """The model of a scenario. Envs of one scenario share it, and with it its tables."""
    return LinkModel(scenario)
