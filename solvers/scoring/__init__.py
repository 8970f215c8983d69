"""Evaluating a policy: exactly where that is possible, and otherwise by Monte Carlo."""
