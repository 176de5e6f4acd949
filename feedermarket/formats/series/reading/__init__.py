"""From a file as its publisher exports it to values on a line of time."""
