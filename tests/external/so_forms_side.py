"""Runs under the Python that has sotodlib, with bkpure's source on its path, as in a user's own job.

OUT     one observation in many forms: saved by sotodlib in saved/, and converted in memory in live/
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from astropy import units
from pixell import enmap
from so3g.proj import CelestialSightLine, Ranges, RangesMatrix
from sotodlib import coords, core
from sotodlib.coords import demod
from sotodlib.coords.helpers import get_deflected_sightline
from sotodlib.tod_ops import azss, flags, t2pleakage, utils

sys.path.insert(0, str(Path(__file__).parents[2]))
import bkpure

N_DET = 5
N_SAMPLE = 4000
RATE = 20.0
DETS = [(0, "dets")]
SAMPS = [(0, "samps")]
BOTH = [(0, "dets"), (1, "samps")]
STREAMS = ("dsT", "demodQ", "demodU")
RNG = np.random.default_rng(0)
GAMMA = RNG.uniform(0, np.pi, N_DET)
GLITCHES = np.repeat(RNG.random((N_DET, N_SAMPLE // 5)) < 0.01, 5, axis=1)
SHAPE, WCS = enmap.fullsky_geometry(res=np.radians(1))
DEC, RA = enmap.posmap(SHAPE, WCS)
SKY = 1e-6 * enmap.enmap([30 * np.sin(5 * RA + 3 * DEC), np.cos(6 * RA - 4 * DEC), np.sin(4 * RA + 7 * DEC)], WCS)


def table(axis, **fields):
    part = core.AxisManager(axis)
    for name, values in fields.items():
        part.wrap(name, values, [(0, axis.name)] if np.ndim(values) else None)
    return part


def plain():
    """It starts and ends in mid-sweep."""
    aman = core.AxisManager(core.LabelAxis("dets", list("abcde")), core.OffsetAxis("samps", N_SAMPLE, 100))
    aman.wrap("timestamps", 1.8e9 + np.arange(N_SAMPLE) / RATE, SAMPS)
    az = np.radians(200 + 30 * np.abs((np.arange(N_SAMPLE) + 170.5) / 600 % 2 - 1))
    aman.wrap("boresight", table(aman.samps, az=az, el=np.full(N_SAMPLE, 0.9), roll=np.full(N_SAMPLE, -0.4)))
    places = 0.1 * np.exp(2.4j * np.arange(N_DET))
    aman.wrap("focal_plane", table(aman.dets, xi=places.real, eta=places.imag, gamma=GAMMA.copy()))
    aman.wrap("flags", core.FlagManager.for_tod(aman))
    flags.get_turnaround_flags(aman, kernel_size=40)
    aman.flags.wrap("glitch_flags", RangesMatrix.from_mask(GLITCHES), BOTH)
    demod.from_map(aman, SKY, wrap=True, interpol="bilinear")
    return aman


def put(aman, name, value, axes=None):
    if name in aman:
        aman.move(name, None)
    aman.wrap(name, value, axes)


def quantities(aman):
    for name in ("az", "el", "roll"):
        put(aman.boresight, name, np.degrees(aman.boresight[name]) * units.deg, SAMPS)
    for name, unit in zip(STREAMS, (units.mK, units.uK, units.uK), strict=True):
        put(aman, name, (aman[name] * units.K).to(unit), BOTH)


def scalars(aman):
    put(aman.boresight, "el", 0.9)
    put(aman.boresight, "roll", np.array([-0.4]))
    aman.focal_plane.wrap("P", 0.5)
    aman.demodQ *= 0.5
    aman.demodU *= 0.5


def both_angles(aman):
    aman.focal_plane.gamma -= 0.3
    aman.focal_plane.wrap("Q", np.full(N_DET, np.cos(0.6)), DETS).wrap("U", np.full(N_DET, np.sin(0.6)), DETS)


def equatorial_only(aman):
    sight = CelestialSightLine.az_el(aman.timestamps, aman.boresight.az, 0.9 + 0 * aman.timestamps, -0.4, "so", "toco")
    ra, dec, cos, sin = sight.coords().T
    aman.wrap("boresight_equ", table(aman.samps, ra=ra.copy(), dec=dec.copy(), psi=np.arctan2(sin, cos)))
    aman.move("boresight", None)


def masks(aman):
    for name in ("left_scan", "right_scan", "turnarounds"):
        mask = aman.flags[name].mask()
        aman.flags.move(name, None)
        aman.wrap(name, mask, SAMPS)
    aman.flags.move("glitch_flags", None)
    aman.wrap("glitch_flags", scipy.sparse.csr_array(GLITCHES), BOTH)


def in_preprocess(aman):
    turns = core.AxisManager(aman.dets, aman.samps)
    for name in ("left_scan", "right_scan", "turnarounds"):
        turns.wrap(name, RangesMatrix([aman.flags[name]] * N_DET), BOTH)
    glitches = core.AxisManager(aman.dets, aman.samps).wrap("glitch_flags", GLITCHES, BOTH)
    aman.wrap("preprocess", core.AxisManager(aman.dets, aman.samps).wrap("turns", turns).wrap("spikes", glitches))
    aman.move("flags", None)


def other_order(aman):
    aman.focal_plane.restrict("dets", list("dbeac"))


def compressed(aman):
    flac = {"type": "flacarray", "args": {"quanta": 1e-12}}
    encodings = dict.fromkeys(STREAMS, flac) | {"timestamps": {"type": "flacarray", "args": {"quanta": 1e-7}}}
    return encodings | {"boresight": {"az": flac}, "focal_plane": dict.fromkeys(("xi", "gamma"), flac)}


def wobbling(aman):
    aman.wrap("hwp_angle", 0.6 * np.arange(N_SAMPLE) % (2 * np.pi), SAMPS)
    aman.wrap("site", np.full(1, "so_sat3")).wrap("weather", "vacuum")
    wafer = table(aman.dets, bandpass=np.full(N_DET, "f090"))
    aman.wrap("det_info", table(aman.dets, wafer_slot=np.full(N_DET, "ws3")).wrap("wafer", wafer))
    aman.wrap("wobble_params", table(aman.dets, amp=np.full(N_DET, 3.0), phase=np.full(N_DET, 1.1)))


def preprocessed(aman):
    """What the Simons Observatory's preprocessing leaves, by sotodlib's own functions where it has them."""
    aman.focal_plane.wrap("P", np.linspace(0.6, 0.9, N_DET), DETS)
    aman.wrap("obs_info", core.AxisManager().wrap("obs_id", "obs_1").wrap("az_throw", 15.0).wrap("pwv", 0.7))
    aman.flags.wrap("jumps", Ranges.from_mask(np.arange(N_SAMPLE) // 10 == 70), SAMPS)
    done = core.AxisManager(aman.dets, aman.samps)
    done.wrap("t2p", table(aman.dets, coeffsQ=np.full(N_DET, 0.01), coeffsU=np.linspace(0, 0.02, N_DET)))
    done.wrap("noiseQ_mapmaking", table(aman.dets, white_noise=np.linspace(2e-5, 6e-5, N_DET)))
    keys = {"merge_stats": False, "merge_model": False, "apodize_edges": False, "apply_prefilt": False}
    stats, _ = azss.get_azss(aman, "demodQ", bins=90, azrange=[0, 2 * np.pi], flags=aman.flags.glitch_flags, **keys)
    aman.wrap("preprocess", done.wrap("azss_statsQ_left", stats))


SAME = [quantities, scalars, both_angles, equatorial_only, masks, in_preprocess, other_order, compressed]


def main(out):
    for folder in ("saved", "live"):
        Path(out, folder).mkdir()
    made = {}
    for change in (plain, *SAME, wobbling, preprocessed):
        name = change.__name__
        made[name] = aman = plain()
        encodings = None if change is plain else change(aman)
        aman.save(f"{out}/saved/{name}.h5", group="night/obs" if change is masks else None, encodings=encodings)
        bkpure.write_scanset(f"{out}/live/{name}.h5", bkpure.scanset_from_sotodlib(aman))
    small = bkpure.scanset_from_sotodlib(made["preprocessed"], rate_hz=4, timestreams=False)
    bkpure.write_scanset(f"{out}/small.h5", small)
    assert not {"petsc4py", "bkpure.parallel.mpi"} & set(sys.modules)

    aman = made["preprocessed"]
    t2pleakage.subtract_t2p(aman, aman.preprocess.t2p)
    sight = get_deflected_sightline(made["wobbling"], site="so_sat3", weather="vacuum")
    np.savez(
        f"{out}/answers.npz",
        plain=coords.get_radec(made["plain"]),
        wobbling=coords.get_radec(made["wobbling"], sight=sight),
        glitches=GLITCHES,
        turnarounds=aman.flags.turnarounds.mask(),
        scan_hz=utils.get_scan_freq(aman),
        clean_u=aman.demodU / aman.focal_plane.P[:, None],
        binned=aman.preprocess.azss_statsQ_left.binned_signal / aman.focal_plane.P[:, None],
    )


if __name__ == "__main__":
    main(sys.argv[1])
