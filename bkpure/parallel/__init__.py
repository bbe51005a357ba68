"""MPI, PETSc and the process that hosts them."""
