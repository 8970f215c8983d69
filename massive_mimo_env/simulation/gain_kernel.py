"""The outcomes of slots with known gains, as a compiled loop. Importing this loads Numba."""

import numpy as np

from massive_mimo_env.compiling import inner, vectorised
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.radio.kernels import compiled_rate_at, exp10
from massive_mimo_env.simulation.outcomes import column_starts

compiled_column_starts = inner(column_starts)


@vectorised
def compute_outcomes(
    log_gains: Observations,
    levels: Ints,
    transmitters: Ints,
    level_table: np.ndarray,
    out: Floats,
) -> None:
    """Write an outcome row for each slot.

    Args:
        log_gains: Shape (..., links): log₁₀ of each gain over the noise.
        levels: Shape (..., users).
        transmitters: As in `Network`.
        level_table: `Network.levels`.
        out: Shape (..., columns).
    """
    users, links = transmitters.shape
    columns = compiled_column_starts(users, 0, 0)
    slot_gains = log_gains.reshape(-1, users * links)
    slot_levels = levels.reshape(-1, users)
    rows = out.reshape(-1, columns.end)
    gains = np.empty(users * links)
    sent_mw = np.empty(users)
    for slot in range(len(rows)):
        exp10(slot_gains[slot], gains)
        row = rows[slot]
        objective = 0.0
        efficiency = 0.0
        for user in range(users):
            sent_mw[user] = level_table[user, slot_levels[slot, user]]["power_mw"]
        for user in range(users):
            own_gains = gains[user * links : (user + 1) * links]
            senders = transmitters[user]
            noise = 1.0
            for link in range(1, links):  # unsigned indices let this loop vectorise
                noise += own_gains[np.uint64(link)] * sent_mw[np.uint64(senders[np.uint64(link)])]
            rate = compiled_rate_at(own_gains[0] * sent_mw[user] / noise)
            level = level_table[user, slot_levels[slot, user]]
            objective += rate * level["weight"]
            efficiency += rate * level["efficiency_weight"]
            row[columns.rates + user] = rate
            row[columns.powers_mw + user] = sent_mw[user]
            row[columns.rate_costs + user] = level["min_rate"] - rate
        row[columns.objective] = objective
        row[columns.energy_efficiency] = efficiency
