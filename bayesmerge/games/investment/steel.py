"""`python -m bayesmerge.games.investment.steel DIR` writes the tables of the study `steel`."""

import sys
from pathlib import Path

from bayesmerge.games.investment.paper.steel import write_tables

if __name__ == "__main__":
    write_tables(Path(sys.argv[1]))
