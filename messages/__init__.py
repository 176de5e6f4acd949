"""The wire between the operator and the agents: records, their encoding, links and counts."""
