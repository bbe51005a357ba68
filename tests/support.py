"""Small surveys, configurations and ways to run the command."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import healpy as hp
import numpy as np

import bkpure
from bkpure.cli import main
from bkpure.parallel.comm import my_slice
from bkpure.sky.realise import draw_sky, random_stream

GRID = bkpure.RaDecGrid((-24, 24), (-64, -48), (5, 9))

SMALL = {
    "output": "out",
    "scans": {
        "simulate": {
            "scansets": 8, "scansets_per_phase": 2, "elevation_steps": 2, "elevation_step": 2.0, "tile_side": 1,
            "halfscans": 6, "samples": 40, "decks": [68, 113, 23, 158],
        },
    },
    "sky": {"nside": 32, "beam_fwhm_arcmin": 300.0},
    "map": {"shape": [8, 18], "smoothing_deg": 4.0},
    "filters": {"template": "simulated"},
    "purifier": {"lmax": 60},
    "simulations": {"count": 6, "lmax": 60},
    "spectra": {"bins": [10, 25, 40]},
}  # fmt: skip
FILES = {
    "output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": 8, "beam_fwhm_arcmin": 400.0},
    "map": {"ra": [-24, 24], "dec": [-64, -48], "shape": [5, 9]}, "purifier": {"lmax": 20},
    "simulations": {"count": 4},
}  # fmt: skip
SKY = np.random.default_rng(0).standard_normal((3, 768))


def close(found, wanted, tolerance=1e-10):
    """Equal to `tolerance` of the largest entry, which must not be zero, and NaN in the same places."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape
    assert (np.isnan(found) == np.isnan(wanted)).all()
    scale = np.nanmax(np.abs(wanted))
    assert scale > 0
    assert np.nanmax(np.abs(found - wanted)) <= tolerance * scale


def sky_alm(seed, lmax=48, fwhm=300.0, **spectra):
    """A beam-smoothed sky: lensed LCDM, or with the given spectra."""
    model = bkpure.Spectra(**spectra) if spectra else bkpure.fiducial_spectra("lensed")
    return draw_sky(model.smoothed(bkpure.gaussian_beam(fwhm, lmax)), random_stream(seed))


def ragged_scansets(seed, count=4, steady=False, psi_b=False):
    """Random scans over GRID and beyond its edge: unequal halfscans with gaps, flags, and pairs that come and go."""
    rng, scansets = np.random.default_rng(seed), []
    for index in range(count):
        lengths = [*rng.integers(14, 30, 4), 3, 9]
        starts = np.cumsum([1, *(np.array(lengths[:-1]) + rng.integers(0, 3, 5))])
        n_t = starts[-1] + lengths[-1] + 2
        az = np.zeros(n_t)
        for half, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            az[start : start + length] = np.sort(rng.uniform(-25, 25, length))[:: 1 - 2 * (half % 2)]
        pairs = list(rng.permutation(["a", "b", "c", "d"])[: 3 + index % 2])
        shape, drift = (len(pairs), n_t), np.linspace(-4, 4, n_t)
        psi = (
            rng.uniform(0, 180, (len(pairs), 1))
            + (0 if steady else 0.8 * az + rng.normal(0, 5, shape))
            + np.zeros(shape)
        )
        flags = rng.random(shape) < 0.12
        flags[0, starts[5] : starts[5] + 9] = True
        scansets.append(
            bkpure.Scanset(
                f"phase {index // 2}", az % 360, np.column_stack([starts, starts + lengths])[rng.permutation(6)], pairs,
                ra=az + drift + rng.uniform(-3, 3, (len(pairs), 1)),
                dec=rng.uniform(-62, -50, (len(pairs), 1)) + 3 * np.sin(az / 15 + index),
                psi=psi, psi_b=psi + 90 + rng.normal(0, 3, (len(pairs), 1)) if psi_b else None, flags=flags,
                weight_sum=rng.uniform(0.5, 2, len(pairs)), weight_diff=rng.uniform(0.5, 2, len(pairs)),
            )
        )  # fmt: skip
    return scansets


def record(scansets, sky, interpolation="nearest"):
    """Give the scansets the timestreams of a RING map, by healpy."""
    for scanset in scansets:
        if interpolation == "nearest":
            t, q, u = sky[:, hp.ang2pix(hp.get_nside(sky), scanset.ra, scanset.dec, lonlat=True)]
        else:
            where = scanset.ra.ravel(), scanset.dec.ravel()
            t, q, u = (hp.get_interp_val(m, *where, lonlat=True).reshape(scanset.ra.shape) for m in sky)
        a = np.radians(scanset.psi)
        b = a + np.pi / 2 if scanset.psi_b is None else np.radians(scanset.psi_b)
        scanset.sum = t
        scanset.diff = (q * (np.cos(2 * a) - np.cos(2 * b)) + u * (np.sin(2 * a) - np.sin(2 * b))) / 2
    return scansets


def dense(matrix):
    """R as (n_pixel, 3, n_sky_pixel, 3)."""
    count = len(matrix.tiling.sky)
    skies = np.eye(3 * count).reshape(count, 3, -1)[:, :, my_slice(matrix.comm, 3 * count)]
    return matrix.apply(skies).reshape(-1, 3, count, 3)


def small_matrix(comm, grid=None, nside=16, **changes):
    """The apodized matrix of a coarse simulated survey with all three filters."""
    strategy = bkpure.ScanStrategy(**SMALL["scans"]["simulate"] | {"latitude": -88.0} | changes)
    filters = bkpure.Filters(deproject=("gain", "x", "y"))
    grid = grid or bkpure.RaDecGrid(shape=(8, 18))
    observation = bkpure.Observation(bkpure.simulate_survey(strategy), grid, filters, nside, template=sky_alm(0)[0])
    return bkpure.build_matrix(observation, comm).apodized("inverse-variance", smoothing_deg=4)


def merged(base, changes):
    """Nested tables with changes; None removes a key."""
    out = dict(base)
    for key, value in changes.items():
        if value is None:
            out.pop(key, None)
        else:
            out[key] = merged(out.get(key, {}), value) if isinstance(value, dict) else value
    return out


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(as_toml, value)) + "]" if isinstance(value, list | tuple) else json.dumps(value)


def write_config(folder, base=SMALL, name="run.toml", **changes):
    def lines(table, prefix):
        yield from (f"{key} = {as_toml(value)}" for key, value in table.items() if not isinstance(value, dict))
        for key, value in table.items():
            if isinstance(value, dict):
                yield f"[{prefix}{key}]"
                yield from lines(value, f"{prefix}{key}.")

    path = Path(folder) / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines(merged(base, changes), "")) + "\n")
    return path


def write_scansets(folder, scansets):
    for index, scanset in enumerate(scansets):
        bkpure.write_scanset(Path(folder) / "scans" / f"s{index}.h5", scanset)


def write_sky(path, maps, **options):
    options = {"coord": "C", "column_units": "uK", "extra_header": [("POLCCONV", "COSMO")], "dtype": float} | options
    hp.write_map(path, maps, overwrite=True, **options)
    return path


def call(*arguments, status=0):
    """Run the command in this process, on one rank; return what it printed."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        found = main([str(argument) for argument in arguments])
    assert found == status, text.getvalue()
    return text.getvalue()


def job_environment(**more):
    """This process's environment without its own MPI state, and with Open MPI told to allow what tests do."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "PMI_"))}
    return environment | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe", "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_pml": "ob1", "OMPI_MCA_odls_base_sigkill_timeout": "0",
        "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1",
    } | more  # fmt: skip


def start(ranks, *arguments, module="bkpure", **environment):
    command = ["mpirun", "-n", str(ranks), sys.executable, *(["-m", module] if module else []), *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, env=job_environment(**environment), **pipes)


def finish(job, status=0, timeout=300):
    """Wait for a job, which must not hang; return what it printed."""
    try:
        text = job.communicate(timeout=timeout)[0]
    finally:
        job.terminate()
    assert status is None or job.returncode == status, text
    return text


def mpirun(ranks, *arguments, status=0, timeout=300, **options):
    return finish(start(ranks, *arguments, **options), status, timeout)
