"""A user's MPI program, for 3 ranks: two call the whole API on their own communicator, and the first never calls it.

The two leave a wildcard receive open on that communicator meanwhile, which would swallow any message of bkpure's.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import bkpure
from support import close, ragged_scansets, record, small_matrix

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
comm = world.Split(int(world.rank > 0))


def use_everything():
    sky, beam = np.random.default_rng(0).standard_normal((3, 3072)), bkpure.gaussian_beam(300, 40)
    matrix = small_matrix(comm, bkpure.HealpixGrid(16))
    seen = matrix.observe(sky)
    close(seen, small_matrix(MPI.COMM_SELF, bkpure.HealpixGrid(16)).observe(sky))
    matrix.petsc().destroy()
    matrix.save(folder / "r.h5")
    close(bkpure.ObservationMatrix.load(folder / "r.h5", comm).observe(sky), seen)
    close(bkpure.coadd_matrices([folder / "r.h5"], comm).observe(sky), matrix.apodized().observe(sky))
    bkpure.write_toast_matrix(matrix.apodized(), folder / "r.npz")
    bkpure.read_toast_matrix(folder / "r.npz", comm)
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(beam))
    e.save(folder / "e.h5")
    bkpure.Covariance.load(folder / "e.h5", comm).petsc().destroy()
    pure = [
        bkpure.eigen_purifier(matrix.coverage, e, b, fraction=0.05, solver=s).purify(seen) for s in ("slepc", "lapack")
    ]
    close(*pure, 1e-7)
    bkpure.resolvent_purifier(matrix.coverage, e, b).save(folder / "p.h5")
    estimators = bkpure.Estimators(matrix.coverage, [8, 16], comm, bkpure.Purifier.load(folder / "p.h5", comm))
    estimators.band_powers(seen)
    bkpure.exact_windows(matrix, estimators, beam[:20])
    bkpure.monte_carlo_windows(matrix, estimators, beam[:20], 2)
    if comm.rank == 0:
        bkpure.write_scanset(folder / "scans/0.h5", record(ragged_scansets(0), sky)[0])
    comm.Barrier()
    bkpure.make_map(
        bkpure.Observation(bkpure.open_survey(folder / "scans/*.h5", comm), matrix.coverage.grid, nside=16), comm
    )
    with bkpure.Pipeline(folder / "run.toml", comm) as job:
        job.results()


if world.rank > 0:
    inbox = np.zeros(1)
    waiting = comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    use_everything()
    assert not waiting.Test()
    comm.Barrier()
    comm.Send(np.ones(1), 1 - comm.rank)
    waiting.Wait()
    comm.Free()
print("all is well", flush=True)
