"""The feeder's data, the two models of its power flow, and the constraints that either model gives."""
