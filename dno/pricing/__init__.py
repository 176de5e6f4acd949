"""Price updates: from the offers of one round to the signals of the next."""
