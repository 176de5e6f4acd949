"""The balanced equivalent of a circuit with phases, and the outline of a circuit bus by bus."""
