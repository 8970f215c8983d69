"""An operator's question: what would better power control save on one network?"""

from solvers.site.savings import Saving, Savings, energy_savings

__all__ = ["Saving", "Savings", "energy_savings"]
