"""Scans to a pure B map through the Python API, on a simulated survey and a sky that has only E modes.

mpirun -n 2 python apps/api/purify.py        (10 seconds)
"""

import healpy as hp
from mpi4py import MPI

import bkpure

comm = MPI.COMM_WORLD
survey = bkpure.simulate_survey(bkpure.ScanStrategy(tile_side=2, halfscans=12, samples=80))
observation = bkpure.Observation(survey, bkpure.RaDecGrid(shape=(17, 40)), bkpure.Filters(), nside=128)
matrix = bkpure.build_matrix(observation, comm).apodized("inverse-variance", smoothing_deg=3)

beam = bkpure.gaussian_beam(180, lmax=130)
e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(beam))
purifier = bkpure.eigen_purifier(matrix.coverage, e, b)

observed = matrix.observe(hp.alm2map(bkpure.SkyModel(beam).draw("scalar", 0), 128))
pure_b = purifier.purify(observed, "B")
powers = bkpure.Estimators(matrix.coverage, [20, 55, 90], comm, purifier).band_powers(observed)
if comm.rank == 0:
    bkpure.write_map("out/api/pure_b.fits", observation.grid, pure_b)
    for estimator, values in powers.items():
        print(f"leaked BB, {estimator}: {values[2]}")
