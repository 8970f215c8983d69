"""The rules among a scenario's fields. Each function raises `ValueError`, and names the fix."""

import dataclasses
import math

import numpy as np

from massive_mimo_env.inputs import checks, limits
from massive_mimo_env.objectives import OBJECTIVES
from massive_mimo_env.radio import chains, geometry
from massive_mimo_env.scenario.gain_maps import gains_db as gains
from massive_mimo_env.scenario.parameters import Parameters, Unset

QUEUE_FIELDS = ("packet_size", "buffer_packets", "max_delay_slots", "arrivals")
"""The fields that have no effect without a `load`."""
HEXAGON_FIELDS = tuple(
    field.name for field in dataclasses.fields(geometry.Hexagons) if field.name not in ("cells", "users_per_cell")
)
"""The fields of the hexagonal drop, which have no effect where gains are given."""
RADIO_FIELDS = (
    *HEXAGON_FIELDS,
    *("antennas", "noise_dbm", "receiver", "pilot_power_mw", "gains_db", "gain_map", "roaming"),
    *("doppler", "csi_delay_slots", "direct_law", "initial_state"),
)
"""The fields of the radio, which have no effect beside `recorded_gains`."""
_FAINT_DB = -30.0  # of a recording's signal over its noise


def recorded_sizes(scenario: Parameters) -> dict[str, int]:
    """The cells only group a recording's users. By default each has its own, unless they are too many."""
    if not scenario.recorded_gains.at_hand:
        return {}
    users = scenario.recorded_gains.users
    if not isinstance(scenario.cells, Unset):
        return {"users_per_cell": max(1, users // checks.integer("cells", scenario.cells, 1, limits.CELLS))}
    per_cell = 1 if users <= limits.CELLS else users
    if not isinstance(scenario.users_per_cell, Unset):
        per_cell = checks.integer("users_per_cell", scenario.users_per_cell, 1, limits.USERS_PER_CELL)
    return {"cells": max(1, users // per_cell), "users_per_cell": per_cell}


def check_recording(scenario: Parameters) -> None:
    """Refuse settings of the radio beside a recording, settings of a recording without one, and sizes that differ."""
    recording = scenario.recorded_gains
    for name in ("recorded_part", "test_share") if recording is None else RADIO_FIELDS:
        value = getattr(scenario, name)
        usual = getattr(Parameters, name)
        if value is not usual and (usual is None or not np.array_equal(value, usual)):
            where = "without recorded_gains" if recording is None else "beside recorded_gains, which gives the gains"
            raise ValueError(f"{name}={checks.show(value)} has no effect {where}: put it back to {usual!r}.")
    if recording is None or not recording.at_hand:
        return
    if scenario.users != recording.users:
        raise ValueError(
            f"cells={scenario.cells} with users_per_cell={scenario.users_per_cell} does not fit recorded_gains, which "
            f"has {recording.users} users: give one that divides that number, or leave both out."
        )
    if not scenario.recorded_rows:
        raise ValueError(
            f"recorded_part='test' has none of the {recording.samples:,} samples, with "
            f"test_share={scenario.test_share}: give a share above 0 and two samples or more, or no part."
        )


def check_terrain(scenario: Parameters) -> None:
    """Refuse settings of the hexagonal drop beside given gains, and maps or clusters that do not fit."""
    drawn = {"wrap_around": scenario.wrap_around}
    if scenario.gains_db is not None:
        drawn |= {
            "roaming": scenario.roaming,
            "gain_map": scenario.gain_map,
            "association": scenario.association != "cell",
        }
    if scenario.gains_db is not None or scenario.gain_map is not None:
        for name in filter(drawn.get, drawn):
            raise ValueError(
                f"{name}={checks.show(getattr(scenario, name))} has no effect beside "
                f"{'gain_map' if scenario.gains_db is None else 'gains_db'}, which gives the gains: "
                "leave one of them out."
            )
    if scenario.gain_map is not None:
        scenario.gain_map.require_room(scenario.cells, scenario.users_per_cell)
    if scenario.wrap_around and scenario.cells not in geometry.WRAPPING:
        raise ValueError(f"wrap_around=True needs cells that tile the plane, and cells={scenario.cells}: use 7 or 19.")


def check_traffic(scenario: Parameters) -> None:
    """Refuse settings of queues without a `load`, and loads that cannot be simulated or served."""
    if scenario.load is None:
        for name in QUEUE_FIELDS:
            if getattr(scenario, name) != getattr(Parameters, name):
                raise ValueError(
                    f"{name}={checks.show(getattr(scenario, name))} has no effect without queues: "
                    f"set load too, or put {name} back to {getattr(Parameters, name)}."
                )
        return
    if scenario.doppler == 0 and scenario.link_states > 1 and not scenario.beyond_bins:
        raise ValueError(
            "doppler=0 freezes the links, so with queues the long run would depend on the start: "
            "use a doppler above 0, or link_states=1."
        )
    if (scenario.min_rates > scenario.loads).any():
        raise ValueError(
            f"min_rate={checks.show(scenario.min_rate)} is above load={checks.show(scenario.load)}, and no user can "
            "send more than arrives: lower min_rate to below the load. A registered id has a min_rate of its own, "
            "which is kept unless you pass another."
        )
    if (scenario.loads > limits.ARRIVALS * scenario.packet_sizes).any():
        raise ValueError(
            f"load={checks.show(scenario.load)} with packet_size={checks.show(scenario.packet_size)} is more than "
            f"{limits.ARRIVALS:,} packets a slot: raise packet_size, or lower load."
        )


def check_objective(scenario: Parameters) -> None:
    """Refuse limits or queues that the objective cannot take, and the lack of a limit that it needs."""
    if not OBJECTIVES[scenario.objective].is_sum and (scenario.constrained or scenario.load is not None):
        name = "min_rate" if scenario.load is None else "load"
        raise ValueError(
            f"objective={scenario.objective!r} is no sum over users, so it takes no limits and no queues, and "
            f"{name}={checks.show(getattr(scenario, name))}: put that back to {getattr(Parameters, name)}. "
            "A registered id's own is kept unless you pass another."
        )
    if OBJECTIVES[scenario.objective].needs_limits and not scenario.constrained:
        raise ValueError(
            f"objective={scenario.objective!r} needs a limit, since without one the lowest power is always best: "
            "set min_rate, or with a load max_delay_slots."
        )


def check_relations(scenario: Parameters) -> None:
    """Refuse sizes, powers and distances that contradict each other."""
    if scenario.antennas < scenario.users_per_cell and scenario.combining.receiver == "zf":
        raise ValueError(
            f"antennas={scenario.antennas} is too few for zero forcing: "
            f"use from users_per_cell={scenario.users_per_cell} to {limits.ANTENNAS}."
        )
    if scenario.links > limits.LINKS:
        raise ValueError(
            f"cells={scenario.cells} with users_per_cell={scenario.users_per_cell} makes {scenario.links:,} links, "
            f"and the limit is {limits.LINKS:,}: reduce either."
        )
    if scenario.min_power_mw > scenario.max_power_mw:
        raise ValueError(
            f"min_power_mw={scenario.min_power_mw:g} is above max_power_mw={scenario.max_power_mw:g}: "
            "use 0 < min_power_mw <= max_power_mw."
        )
    if scenario.power_off and scenario.power_levels == 1:
        raise ValueError("power_off=True with power_levels=1 leaves no way to transmit: use power_levels=2 or more.")
    inner_m = geometry.APOTHEM * scenario.cell_radius_m
    if scenario.min_distance_m > inner_m:
        raise ValueError(
            f"min_distance_m={scenario.min_distance_m:g} reaches past the edge of a cell with cell_radius_m="
            f"{scenario.cell_radius_m:g}: use a number in [0, {checks.round_down(inner_m, 4)}]."
        )


def checked_doppler(scenario: Parameters) -> float:
    """The scenario's `doppler`, if it gives the link chains no negative probability."""
    if scenario.beyond_bins:
        return checks.real("doppler", scenario.doppler, 0, limits.DOPPLER)
    doppler = scenario.doppler
    if isinstance(doppler, float) and doppler >= 0 and chains.is_surely_valid(doppler, scenario.link_states):
        return checks.real("doppler", doppler, 0, limits.DOPPLER)
    shapes = {scenario.direct_shape, 1} if scenario.cells > 1 else {scenario.direct_shape}
    largest = min(limits.DOPPLER, *(chains.max_doppler(shape, scenario.link_states) for shape in shapes))
    try:
        return checks.real("doppler", scenario.doppler, 0, largest)
    except ValueError:
        raise ValueError(
            f"doppler={checks.show(scenario.doppler)} is not valid with link_states={scenario.link_states}: use a "
            f"number in [0, {checks.round_down(largest, 4)}]. A larger one gives negative transition "
            "probabilities; fewer link_states allow more. For a channel without bins, set link_states=1."
        ) from None


def check_plausible_gains(scenario: Parameters) -> None:
    """Refuse gains or a noise that are valid, but look like a mistake."""
    max_power_dbm = 10 * math.log10(scenario.max_power_mw)
    recording = scenario.recorded_gains
    if recording is not None:
        if recording.at_hand and (snr_db := recording.typical_db + max_power_dbm) < _FAINT_DB:
            scenario.refuse_as_unusual(
                f"In recorded_gains, a typical signal is {-snr_db:.0f} dB below the noise at max_power_mw="
                f"{scenario.max_power_mw:g}. Check that the noise is given, and that the gains are per mW."
            )
        return
    typical_distance_m = max(0.6 * scenario.cell_radius_m, scenario.min_distance_m)
    drawn_db = 10 * (math.log10(scenario.path_gain) - scenario.path_loss_exponent * math.log10(typical_distance_m))
    for doubt in gains.doubts(scenario.gains_db, scenario.gain_map, drawn_db, max_power_dbm, scenario.noise_dbm):
        scenario.refuse_as_unusual(doubt)
