"""Studies: tasks × agents × seeds. Running one stores rows, and its report comes from them alone."""

from solvers.reports.records import Run
from solvers.study.folder import read_runs
from solvers.study.joining import join_studies
from solvers.study.report import Report, write_report
from solvers.study.runner import RunsFailedError, run_study
from solvers.study.settings import Study

__all__ = ["Report", "Run", "RunsFailedError", "Study", "join_studies", "read_runs", "run_study", "write_report"]
