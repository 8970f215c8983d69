"""The general-purpose ways to solve a task, which the speed benchmark runs beside ours.

Each is handed its tables ready-made, so that only its solving is timed.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from massive_mimo_env import Scenario
from massive_mimo_env.inputs.arrays import Floats, Ints, digits
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.simulation.network import network_of
from solvers.optimum.queues.model import PolicyRows, drain_matrix, queue_model
from solvers.optimum.tabular.factored import factored_model


def _dense_metrics(scenario: Scenario) -> Metrics:
    """A row for each pair of a state and an action, the action changing fastest."""
    states, actions = np.divmod(np.arange(scenario.state_count * scenario.action_count), scenario.action_count)
    return factored_model(scenario).metrics_at(states, actions)


def linear_program(scenario: Scenario) -> Callable[[str], float]:
    """HiGHS on one variable per state and action, for a stationary start. It takes the method's name."""
    metrics = _dense_metrics(scenario)
    states = scenario.state_count
    sums = sparse.kron(sparse.eye(states), np.ones((1, scenario.action_count)), format="csr")
    rates = sparse.csr_array(-metrics.rates.T)
    floors = -scenario.min_rates * states
    return lambda method: -linprog(-metrics.objective, rates, floors, sums, np.ones(states), method=method).fun / states


def queue_program(scenario: Scenario) -> Callable[[str], float]:
    """HiGHS on the stationary distribution of state and action. It takes the method's name.

    The distribution after each factor of a step has variables of its own, which keeps the matrix sparse.
    """
    model = queue_model(scenario)
    states = scenario.state_count
    state, action = np.divmod(np.arange(states * scenario.action_count), scenario.action_count)
    service = model.service(state, PolicyRows.deterministic(action))
    queues = model.tables.lengths[:, state % model.shape[1]].T
    metrics = Metrics(
        objective=service.earned,
        energy_efficiency=service.earned,
        rates=scenario.packet_sizes * service.sent.T,
        queues=queues,
        dropped=np.zeros_like(queues),
    )
    steps = [drain_matrix(service, states).T]
    before = 1
    for factor in [*model.motion.link_chains, *model.motion.arrivals]:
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
    costs = sparse.csr_array([np.append(row, spare) for row in metrics.costs(scenario).T])
    gains = np.append(metrics.objective, spare)
    targets = states * (np.arange(equal.shape[0]) == 0)
    return lambda method: -linprog(-gains, costs, np.zeros(costs.shape[0]), equal, targets, method=method).fun / states


def dynamic_programs(scenario: Scenario, multipliers: Floats) -> dict[str, Callable[[], Any]]:
    """Builders of QuantEcon's `DiscreteDP` of the Lagrangian, in both of its forms."""
    from quantecon.markov import DiscreteDP

    model = link_model(scenario)
    rewards = _dense_metrics(scenario).reward(multipliers).reshape(-1, scenario.action_count)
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
    model = factored_model(scenario)
    levels = scenario.power_levels
    rewards = model.rates * (model.objective_weights + multipliers[:, None])[..., None]
    tables = []
    for table, senders in zip(rewards, model.links.transmitters, strict=True):
        by_sender = table.T.reshape(model.width, *[levels] * len(senders)).transpose(0, *(1 + senders.argsort()))
        shape = [levels if user in senders else 1 for user in range(scenario.users)]
        tables.append(np.ascontiguousarray(by_sender).reshape(model.width, *shape))

    def best(states: Ints) -> Floats:
        total = np.empty((levels,) * scenario.users)
        result = np.empty(len(states))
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

    network = network_of(scenario)
    program = scip.Model()
    program.hideOutput()
    powers = network.powers_mw
    total = 0
    chosen = [[program.addVar(vtype="B") for _ in powers] for _ in gains]
    sent = [program.addVar(lb=np.log(powers[0]), ub=np.log(powers[-1])) for _ in gains]
    for own, heard, senders, weights in zip(
        chosen, gains, network.transmitters, network.weights + multipliers[:, None], strict=True
    ):
        least, most = np.log1p(heard[1:].sum() * powers[[0, -1]]).tolist()
        signals = np.log(heard[0] * powers).tolist()
        noise = program.addVar(lb=least, ub=most)
        sinr = program.addVar(lb=signals[0] - most, ub=signals[-1] - least)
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
            result[rows] = np.einsum("rn,n->r", model._factors_at(*place).prod(axis=1), model._node_weights)
        return result.reshape(levels.shape)

    return rates


def max_min_by_bisection(signal: Floats, interference: Floats, powers_mw: Floats, tolerance: float = 0.01) -> float:
    """The highest lowest rate at continuous powers, from below. Each step asks HiGHS whether a rate can be met.

    It calls HiGHS directly, and without presolve, which is faster here than `linprog`.
    """
    users = len(signal)
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    program = highspy.HighsLp()
    program.num_col_ = program.num_row_ = users
    program.col_cost_ = np.zeros(users)
    program.col_lower_ = np.full(users, powers_mw[0])
    program.col_upper_ = np.full(users, powers_mw[-1])
    program.row_upper_ = np.full(users, np.inf)
    program.a_matrix_.start_ = np.arange(0, users**2 + 1, users)
    program.a_matrix_.index_ = np.tile(np.arange(users), users)
    low = float(np.log2(1 + powers_mw[-1] * signal / (1 + powers_mw[-1] * interference.sum(axis=1))).min())
    high = float(np.log2(1 + powers_mw[-1] * signal.min()))
    while high - low > tolerance:
        rate = (low + high) / 2
        sinr = 2**rate - 1
        program.a_matrix_.value_ = (np.eye(users) - sinr * interference / signal[:, None]).ravel(order="F")
        program.row_lower_ = sinr / signal
        solver.passModel(program)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            low = rate
        else:
            high = rate
    return low
