import launch  # noqa: F401  (records the environment before MPI starts)
