"""OpenDSS models, which a child process runs and turns into a circuit and its balanced equivalent."""
