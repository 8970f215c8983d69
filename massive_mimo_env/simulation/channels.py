"""The channels, by the name that `channel=` takes."""

from massive_mimo_env.scenario import Scenario
from massive_mimo_env.simulation.block import BlockChannel
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.delay import DelayedChannel
from massive_mimo_env.simulation.gauss_markov import GaussMarkovChannel
from massive_mimo_env.simulation.markov import MarkovChannel
from massive_mimo_env.simulation.rayleigh import RayleighChannel
from massive_mimo_env.simulation.recorded import RecordedChannel

CHANNELS: dict[str, type[Channel]] = {
    "fsmc": MarkovChannel,
    "rayleigh": RayleighChannel,
    "block": BlockChannel,
    "gauss-markov": GaussMarkovChannel,
    "recorded": RecordedChannel,
}


def make_channel(scenario: Scenario, name: str, batch: tuple[int, ...]) -> Channel | DelayedChannel:
    """A batch of the channel `name`, as an agent meets it: with any delay."""
    channel = CHANNELS[name](scenario, batch)
    return DelayedChannel(channel) if scenario.csi_delay_slots and not channel.models_delay else channel
