"""Where the operator and the agents live: in this process, or in actors on Ray."""
