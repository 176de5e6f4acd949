"""What the operator and the agents share: the messages, the links that carry them, and the run's windows."""
