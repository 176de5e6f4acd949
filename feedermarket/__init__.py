"""Real-time nodal electricity markets on distribution feeders."""
