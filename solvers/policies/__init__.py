"""What a policy is: tables, functions and per-cell teams."""

from solvers.policies.base import BlindPolicy, Policy, RulePolicy

__all__ = ["BlindPolicy", "Policy", "RulePolicy"]
