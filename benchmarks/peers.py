"""The general-purpose ways to solve a task, which the speed benchmark runs beside ours.

Each is handed its tables ready-made, so that only its solving is timed.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.simulation.columns import mean_costs
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.simulation.network import network_of
from solvers.exact.factored import factored_model
from solvers.queues.model import queue_model


def _dense_figures(scenario: Scenario) -> Floats:
    """Shape (states, actions, 1 + U)."""
    states, actions = np.divmod(np.arange(scenario.state_count * scenario.action_count), scenario.action_count)
    return factored_model(scenario).figures_at(states, actions).reshape(-1, scenario.action_count, 1 + scenario.users)


def linear_program(scenario: Scenario) -> Callable[[str], float]:
    """HiGHS on one variable per state and action, for a stationary start. It takes the method's name."""
    figures = _dense_figures(scenario)
    states, actions, _ = figures.shape
    rows = figures.reshape(states * actions, -1).T
    sums = sparse.kron(sparse.eye(states), np.ones((1, actions)), format="csr")
    rates, floors = sparse.csr_array(-rows[1:]), -scenario.min_rates * states
    return lambda method: -linprog(-rows[0], rates, floors, sums, np.ones(states), method=method).fun / states


def queue_program(scenario: Scenario) -> Callable[[str], float]:
    """HiGHS on the stationary law of state and action. It takes the method's name.

    The law after each factor of a step has variables of its own, which keeps the matrix sparse.
    """
    model, states = queue_model(scenario), scenario.state_count
    state, action = np.divmod(np.arange(states * scenario.action_count), scenario.action_count)
    means, drain = model.service(state, action[:, None], np.ones((len(state), 1)))
    figures = np.vstack([means[:1], scenario.packet_size * means[1:], model.lengths[:, state % model.shape[1]]])
    steps, before = [drain.T], 1
    for factor in model.factors:
        after = states // before // len(factor)
        steps.append(sparse.kron(sparse.kron(sparse.eye(before), factor.T), sparse.eye(after)))
        before *= len(factor)
    totals = sparse.kron(sparse.eye(states), np.ones((1, scenario.action_count)))
    blocks: list[list[Any]] = [[None] * len(steps) for _ in steps]
    for index, step in enumerate(steps):
        blocks[index][index] = step
        blocks[index][(index + 1) % len(steps)] = -(sparse.eye(states) if index + 1 < len(steps) else totals)
    spare = np.zeros(states * (len(steps) - 1))
    equal = sparse.vstack([np.append(np.ones(len(state)), spare), sparse.bmat(blocks, format="csr")[1:]], format="csr")
    costs = sparse.csr_array([np.append(row, spare) for row in mean_costs(scenario, figures.T).T])
    gains, targets = np.append(figures[0], spare), states * (np.arange(equal.shape[0]) == 0)
    return lambda method: -linprog(-gains, costs, np.zeros(costs.shape[0]), equal, targets, method=method).fun / states


def dynamic_programs(scenario: Scenario, multipliers: Floats) -> dict[str, Callable[[], Any]]:
    """Builders of QuantEcon's `DiscreteDP` of the Lagrangian, in both of its forms."""
    from quantecon.markov import DiscreteDP

    model = link_model(scenario)
    rewards = _dense_figures(scenario) @ np.append(1.0, multipliers)
    moves = reduce(np.kron, model.chains[model.link_kinds])
    states, actions = np.divmod(np.arange(rewards.size), scenario.action_count)
    return {
        "dense": lambda: DiscreteDP(rewards, moves[states].reshape(*rewards.shape, -1), scenario.discount),
        "sparse": lambda: DiscreteDP(
            rewards.ravel(), sparse.csr_matrix(moves)[states], scenario.discount, states, actions
        ),
    }


def brute_force(scenario: Scenario, multipliers: Floats) -> Callable[[Ints], Floats]:
    """The best Lagrangian of each given state, by NumPy over all joint actions.

    The users' tables are broadcast and added in one reused array.
    """
    model, levels = factored_model(scenario), scenario.power_levels
    worth = model.rates * (model.per_mw + multipliers[:, None])[..., None]
    tables = []
    for table, senders in zip(worth, model.links.transmitters, strict=True):
        by_sender = table.T.reshape(model.width, *[levels] * len(senders)).transpose(0, *(1 + senders.argsort()))
        shape = [levels if user in senders else 1 for user in range(scenario.users)]
        tables.append(np.ascontiguousarray(by_sender).reshape(model.width, *shape))

    def best(states: Ints) -> Floats:
        total, result = np.empty((levels,) * scenario.users), np.empty(len(states))
        for index, own in enumerate(digits(states, model.width, scenario.users)):
            first, second, *rest = (table[state] for table, state in zip(tables, own, strict=True))
            np.add(first, second, out=total)
            for part in rest:
                total += part
            result[index] = total.max()
        return result

    return best


def slot_program(scenario: Scenario, gains: Floats, multipliers: Floats) -> Callable[[float], Ints | None]:
    """SCIP on one slot with perfect knowledge, exactly. It takes a limit in seconds, and returns levels that it proved.

    There is a binary per user and level. The rest is in logarithms, where the interference is convex, and a rate is
    ln SINR + ln(1 + 1/SINR), so that only that small last term is not concave. In mW, SCIP is far slower.
    """
    import pyscipopt as scip

    network, program = network_of(scenario), scip.Model()
    program.hideOutput()
    powers, total = network.powers_mw, 0
    chosen = [[program.addVar(vtype="B") for _ in powers] for _ in gains]
    sent = [program.addVar(lb=np.log(powers[0]), ub=np.log(powers[-1])) for _ in gains]
    for own, heard, senders, weights in zip(
        chosen, gains, network.transmitters, 1 / network.consumed_mw + multipliers[:, None], strict=True
    ):
        least, most = np.log1p(heard[1:].sum() * powers[[0, -1]]).tolist()
        signals = np.log(heard[0] * powers).tolist()
        noise, sinr = program.addVar(lb=least, ub=most), program.addVar(lb=signals[0] - most, ub=signals[-1] - least)
        shares = (scip.exp(g + sent[v] - noise) for g, v in zip(np.log(heard[1:]).tolist(), senders[1:], strict=True))
        program.addCons(scip.exp(-noise) + scip.quicksum(shares) <= 1)
        program.addCons(scip.quicksum(own) == 1)
        program.addCons(scip.quicksum(map(mul, own, np.log(powers).tolist())) == sent[senders[0]])
        program.addCons(sinr == float(np.log(heard[0])) + sent[senders[0]] - noise)
        noises, rests = ([program.addVar() for _ in powers] for _ in range(2))  # zero but at the chosen level
        program.addCons(scip.quicksum(noises) == noise)
        program.addCons(scip.quicksum(rests) <= scip.log(1 + scip.exp(-sinr)))
        for on, part, rest, signal, weight in zip(own, noises, rests, signals, weights.tolist(), strict=True):
            low, high = np.logaddexp(0, np.array([least, most]) - signal).tolist()
            program.addCons(part >= least * on)
            program.addCons(part <= most * on)
            program.addCons(rest <= low * on + (high - low) / (most - least) * (part - least * on))
            total += weight * (signal * on - part + rest)
    program.setObjective(total, "maximize")

    def solve(seconds: float) -> Ints | None:
        program.setParam("limits/time", seconds)
        program.optimize()
        if program.getStatus() != "optimal":
            return None
        return np.argmax([[program.getVal(on) for on in own] for own in chosen], axis=1)

    return solve


def numpy_rates(scenario: Scenario) -> Callable[[Ints, Ints], Floats]:
    """The rate integral in NumPy, as release 1.0.0 stepped it: from a table of each link's factors, while that fits."""
    model = link_model(scenario)

    def rates(bins: Ints, levels: Ints) -> Floats:
        result = np.empty(levels.size)
        for rows, place in model._pieces(bins, levels[..., model.transmitters]):
            result[rows] = np.einsum("rn,n->r", model._factors_at(*place).prod(axis=1), model._weights)
        return result.reshape(levels.shape)

    return rates
