"""The rounds of one slot: signals out, offers back, and the controls that act at each equilibrium."""
