"""`python -m solvers` is the `massive-mimo` command, for systems where pip's scripts are not on the path."""

from solvers.cli import main

main()
