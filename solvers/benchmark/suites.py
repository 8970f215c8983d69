"""Finding a suite's protocol by the suite's name."""

from massive_mimo_env.inputs import checks
from solvers.benchmark.live import LIVE
from solvers.benchmark.protocol import V1, Protocol

PROTOCOLS = (V1, LIVE)
PROTOCOL_OF_SUITE = {suite: protocol for protocol in PROTOCOLS for suite in protocol.suites}


def suite_and_protocol(suite: str, protocol: Protocol | None = None) -> tuple[str, Protocol]:
    """A suite's checked name, and its protocol: the given one, or else the one of ours that has such a suite."""
    name = checks.choice("suite", suite, PROTOCOL_OF_SUITE if protocol is None else protocol.suites)
    return name, protocol or PROTOCOL_OF_SUITE[name]
