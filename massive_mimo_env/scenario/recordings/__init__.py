"""Recorded channels: samples of an uplink's coefficients, from a user's own simulator."""
