"""`python -m feedermarket`: the same as the `feedermarket` command."""

from feedermarket.cli import main

main()
