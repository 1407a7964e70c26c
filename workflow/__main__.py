"""`python -m gridworth.workflow` is the `gridworth` command."""

from .cli import main

main()
