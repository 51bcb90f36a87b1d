"""Random problems that are checked against an independent solver, one family a file."""
