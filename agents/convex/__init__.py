"""What the agents' cvxpy statements share. The fast path imports nothing from here."""
