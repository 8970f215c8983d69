"""The optima. The modules here are what all solvers share, and `dispatch` chooses among the solvers' folders."""
