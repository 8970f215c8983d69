"""Where the modules and names of earlier releases are now."""

MOVED_MODULES = {
    **{name: f"inputs.{name}" for name in ("arrays", "checks", "files", "limits")},
    "channels": "simulation.channels simulation.channel",
    "core": "base_env",
    "face": "base_env",
    "model": "simulation.model",
    "picture": "rendering.picture",
    "render": "rendering.renderer",
    "simulation.columns": "simulation.outcomes",
    "simulation.core": "simulation.simulator",
    # From release 1.2.0.
    **{f"inputs.{name}": f"gain_maps.{name}" for name in ("advice", "cells", "tables", "xlsx")},
    **{f"inputs.map_{name}": f"gain_maps.{name}" for name in ("columns", "reading", "values")},
    "inputs.gain_maps": "gain_maps.gain_map",
    "inputs.gains": "gain_maps.gains_db",
    "scenario_rules": "scenario",
    "simulation.levels": "observations",
    "simulation.objectives": "objectives",
    "simulation.queues": "traffic.queues",
    "simulation.traffic": "traffic.models traffic.base",
}
RENAMED = {"Uplink": "BaseEnv", "Columns": "OutcomeColumns", "FullBuffer": "Traffic", "_NeverEmpty": "Buffers"}
