"""Everything that knows about ranks: MPI calls, PETSc options, distributed matrices, KSP."""
