"""`python -m bayesmerge` is the `bayesmerge` command."""

from bayesmerge.cli import main

main()
