"""Judging a policy: by an exact sum, or by play."""
