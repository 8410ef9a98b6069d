"""Reading and writing files. Everything here is serial, and starts neither MPI nor PETSc."""
