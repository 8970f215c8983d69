"""Where the modules and names of releases 1.0.0 and 1.1.0 are now."""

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
}
RENAMED = {"Uplink": "BaseEnv", "Columns": "OutcomeColumns"}
