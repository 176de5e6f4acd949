"""Run a scenario: the same as `feedermarket run`."""

import sys

from feedermarket.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
