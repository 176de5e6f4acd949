"""The agents' problems in cvxpy. The fast path imports nothing from here."""
