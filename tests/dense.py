"""A plain, dense solution of small scenarios. It shares only the links' model with the solvers."""

from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from massive_mimo_env.simulation.model import link_model


class Dense:
    def __init__(self, scenario):
        self.scenario = scenario
        model = link_model(scenario)
        self.states = np.array(list(product(range(scenario.link_states), repeat=scenario.links)))
        self.actions = np.array(list(product(range(scenario.power_levels), repeat=scenario.users)))
        self.rates = np.stack([model.rates(self.states, np.tile(a, (len(self.states), 1))) for a in self.actions], 1)
        circuit = np.repeat(np.full(scenario.cells, scenario.circuit_power_mw), scenario.users_per_cell)
        self.own_efficiency = self.rates / (scenario.powers_mw[self.actions] + circuit)
        self.efficiency = self.own_efficiency.sum(axis=-1)
        self.moves = reduce(np.kron, [model.chains[kind] for kind in model.link_kinds])
        start = np.full(len(self.states), 1 / len(self.states))
        if scenario.initial_state is not None:
            start = (self.states == scenario.initial_state).all(axis=1).astype(float)
        self.visits = (1 - scenario.discount) * self.discounted(start, transpose=True)

    def discounted(self, rewards, transpose=False):
        moves = self.moves.T if transpose else self.moves
        return np.linalg.solve(np.eye(len(moves)) - self.scenario.discount * moves, rewards)

    def figures(self, chances):
        """(EE, rates) for probabilities of shape (states, actions)."""
        use = self.visits[:, None] * chances
        return np.append((use * self.efficiency).sum(), np.einsum("sa,sau->u", use, self.rates))

    def chances(self, table):
        chances = np.eye(len(self.actions))[table.actions]
        for state, mix in table.randomised.items():
            chances[state] = 0
            chances[state, list(mix)] = list(mix.values())
        return chances

    def _program(self, gains, floors, common):
        states, actions = self.efficiency.shape
        rates = (self.visits[:, None, None] * self.rates).reshape(states * actions, -1).T
        sums = sparse.hstack([sparse.kron(sparse.eye(states), np.ones((1, actions))), sparse.csr_matrix((states, 1))])
        costs = -np.append((self.visits[:, None] * gains).ravel(), common)
        limits = np.column_stack([-rates, np.full(len(rates), common)])
        # Scaled up, so that rarely visited states stay above the solver's tolerances.
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        found = linprog(1e3 * costs, 1e3 * limits, -1e3 * floors, sums, np.ones(states), options=tight)
        assert found.status in (0, 2), found.message
        return -found.fun / 1e3 if found.status == 0 else None

    def optimum(self, min_rate):
        """The best EE, or `None` if the rates cannot be met."""
        return self._program(self.efficiency, np.full(self.scenario.users, min_rate), 0.0)

    def highest_common_rate(self):
        return self._program(0 * self.efficiency, np.zeros(self.scenario.users), 1.0)
