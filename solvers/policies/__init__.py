"""What a policy is: tables, functions, models and per-cell teams, and the adapters that give them one interface."""

from solvers.policies.base import BlindPolicy, ConstantPolicy, Policy, RulePolicy

__all__ = ["BlindPolicy", "ConstantPolicy", "Policy", "RulePolicy"]
