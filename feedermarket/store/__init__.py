"""A run's folder: who may write to it, its checkpoint, and its trace of messages."""
