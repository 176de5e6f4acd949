"""The private decisions of aggregators, generators, the substation and other devices.

Each agent's spec (`specs`) builds a fleet (`fleet`), and a host (`host`) passes messages to its fleets. A
*slot* is a period of the run. In each slot the agents plan a *window* of *steps*, whose first step is that
slot and whose later steps may each be several slots long.
"""
