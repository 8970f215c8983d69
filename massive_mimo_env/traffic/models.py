"""The traffic models, by the name that `arrivals=` takes."""

from massive_mimo_env.inputs import checks
from massive_mimo_env.scenario import Scenario
from massive_mimo_env.traffic.base import Traffic
from massive_mimo_env.traffic.poisson import PoissonArrivals
from massive_mimo_env.traffic.queued import QueuedTraffic

ARRIVALS: dict[str, type[QueuedTraffic]] = {"poisson": PoissonArrivals}


def traffic_of(scenario: Scenario) -> Traffic:
    """The traffic of a scenario."""
    if scenario.load is None:
        return Traffic(scenario)
    return ARRIVALS[checks.choice("arrivals", scenario.arrivals, ARRIVALS)](scenario)
