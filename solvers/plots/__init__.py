"""Pictures of policies, and what all pictures share."""

from solvers.plots.figures import COLOURS, EFFICIENCY, literal, new_figure, picture_format, plot_survey, save_figure
from solvers.plots.policies import draw_power_by_queue, plot_policies, plot_power_by_queue, power_by_queue

__all__ = ["plot_policies", "plot_power_by_queue"]
