"""The optimum slot by slot, for networks whose states cannot be listed."""
