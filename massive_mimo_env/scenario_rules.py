"""The rules that tie a scenario's fields together. Each takes a `Scenario` whose single fields are checked."""

import math
import warnings
from typing import TYPE_CHECKING

from massive_mimo_env.inputs import checks, gains, limits
from massive_mimo_env.radio import chains, geometry

if TYPE_CHECKING:
    from massive_mimo_env.scenario import Scenario


def check_terrain(scenario: "Scenario") -> None:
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


def check_traffic(scenario: "Scenario") -> None:
    """Refuse settings of queues without a `load`, and loads that cannot be simulated or served."""
    if scenario.load is None:
        for name in ("packet_size", "buffer_packets", "max_delay_slots"):
            if getattr(scenario, name) != getattr(type(scenario), name):
                raise ValueError(
                    f"{name}={checks.show(getattr(scenario, name))} has no effect without queues: "
                    f"set load too, or put {name} back to {getattr(type(scenario), name)}."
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


def check_relations(scenario: "Scenario") -> None:
    """Refuse sizes, powers and distances that contradict each other."""
    if scenario.antennas < scenario.users_per_cell and scenario.receiver == "zf":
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


def checked_doppler(scenario: "Scenario") -> float:
    """The scenario's `doppler`, if it gives the link chains no negative probability."""
    if scenario.beyond_bins:
        return checks.real("doppler", scenario.doppler, 0, limits.DOPPLER)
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


def warn_of_odd_gains(scenario: "Scenario") -> None:
    """Warn of gains or a noise that are valid, but look like a mistake."""
    typical_distance_m = max(0.6 * scenario.cell_radius_m, scenario.min_distance_m)
    drawn_db = 10 * (math.log10(scenario.path_gain) - scenario.path_loss_exponent * math.log10(typical_distance_m))
    max_power_dbm = 10 * math.log10(scenario.max_power_mw)
    for doubt in gains.doubts(scenario.gains_db, scenario.gain_map, drawn_db, max_power_dbm, scenario.noise_dbm):
        warnings.warn(doubt, stacklevel=4)
