"""The channels, by the name that `channel=` takes."""

from massive_mimo_env.simulation.block import BlockChannel
from massive_mimo_env.simulation.channel import Channel
from massive_mimo_env.simulation.markov import MarkovChannel
from massive_mimo_env.simulation.rayleigh import RayleighChannel

CHANNELS: dict[str, type[Channel]] = {"fsmc": MarkovChannel, "rayleigh": RayleighChannel, "block": BlockChannel}
