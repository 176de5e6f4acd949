"""The market's problem solved in one piece, as a reference. It shares no solving code with the market."""
