"""The largest sizes that the env accepts. They are checked before anything large is allocated."""

CELLS = 127  # six rings around the centre
USERS_PER_CELL = 256
LINKS = 1_000_000
ANTENNAS = 65_536
LINK_STATES = 256
POWER_LEVELS = 1_024
BUFFER_PACKETS = 1_000_000
ARRIVALS = 1_000  # mean packets per user and slot
ENVS = 1_048_576
BATCH_ENTRIES = 2**25  # envs × links, and envs × entries of the channel matrices
TEXT_FILE_BYTES = 8 * 2**20
FLAT_SPACE = 2**62  # a `Discrete` space counts in int64
GAIN_RANGE_DB = (-500.0, 60.0)
LOG_GAIN_RANGE = (-20.0, 50.0)  # of an observed gain. A link that is not heard at all shows the lower end.
MAP_POSITIONS = 4_000_000
MAP_ENTRIES = 2**26  # positions × columns
MAP_FILE_BYTES = 2**30
RECORDED_USERS = 256
RECORDED_ENTRIES = 2**28  # samples × users × (users + 1)
DOPPLER = 1e3
CSI_DELAY_SLOTS = 1_000
