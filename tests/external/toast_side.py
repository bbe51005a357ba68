"""Runs under TOAST's own Python, without bkpure. The checks and the benchmark call it as a program.

filterbin OUT NSIDE MODE SCANSET...   FilterBin's matrix for boresight-form scansets, and the observations as HDF5
ground OUT SKY.fits HWP               a SimGround observation of a sky map, as HDF5
survey OUT SKY.fits                   rising and setting observations of a sky, with 1/f noise and flagged glitches
frames OUT                            a uniform polarization demodulated in several frames, and pairs without a plate
apply MATRIX.npz IN.npy OUT.npy       ObsMat on a NESTED map
"""

import json
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import astropy.units as u
import h5py
import healpy as hp
import numpy as np
import toast
from astropy.table import QTable
from scipy.spatial.transform import Rotation
from toast.config import build_config
from toast.instrument_sim import fake_hexagon_focalplane
from toast.ops.filterbin import combine_observation_matrix

SITE = toast.instrument.GroundSite("site", -22.96 * u.deg, -67.79 * u.deg, 5200 * u.m)


def focal_plane(rows, turns):
    names, quaternions = [], []
    for pair, (x, y, angle) in enumerate(np.radians(rows)):
        for letter, turn in zip("AB", turns, strict=False):
            names.append(f"p{pair:03d}{letter}")
            quaternions.append((Rotation.from_rotvec([-y, x, 0]) * Rotation.from_euler("z", angle + turn)).as_quat())
    table = QTable({"name": names, "quat": np.array(quaternions), "gamma": np.zeros(len(names)) * u.rad})
    return toast.Focalplane(detector_data=table, sample_rate=20 * u.Hz)


def observation(comm, path, turns):
    with h5py.File(path) as file:
        az, halfscans, rows = file["az"][()], file["halfscans"][()], file["focal_plane"][()]
        ra, dec, angle = np.radians(file["boresight"][()])
    telescope = toast.Telescope("telescope", focalplane=focal_plane(rows, turns), site=SITE)
    obs = toast.Observation(comm, telescope, n_samples=len(az), name=Path(path).stem)
    width = abs(az[1] - az[0])
    # One ground bin for each sample position, with the samples at the bins' centres.
    centred = np.unwrap(az, period=360)
    shared = {
        "times": 1.7e9 + np.arange(len(az)) / 20,
        "azimuth": np.radians(centred - centred.min() + 10.5 * width),
        "elevation": np.ones(len(az)),
        "boresight_radec": Rotation.from_euler("ZYZ", np.column_stack([ra, np.pi / 2 - dec, angle])).as_quat(),
        "flags": np.zeros(len(az), np.uint8),
    }
    for name, values in shared.items():
        obs.shared.create_column(name, values.shape, dtype=values.dtype)
        obs.shared[name].set(values, offset=(0,) * values.ndim, fromrank=0)
    views = {"scanning": halfscans, "throw_leftright": halfscans[::2], "throw_rightleft": halfscans[1::2]}
    for name, spans in views.items():
        obs.intervals[name] = toast.IntervalList(shared["times"], samplespans=[tuple(span) for span in spans])
    obs.detdata.create("signal", units=u.K)
    obs.detdata.create("flags", dtype=np.uint8)
    names = obs.local_detectors
    obs["noise_model"] = toast.noise.Noise(
        names, dict.fromkeys(names, np.linspace(1e-3, 10, 50) * u.Hz), dict.fromkeys(names, np.ones(50) * u.K**2 * u.s)
    )
    return obs, width


def pointing(nside, mode, hwp=None):
    detectors = toast.ops.PointingDetectorSimple(shared_flag_mask=1)
    pixels = toast.ops.PixelsHealpix(nside=nside, nest=True, detector_pointing=detectors)
    return pixels, toast.ops.StokesWeights(mode=mode, hwp_angle=hwp, detector_pointing=detectors)


def filterbin(out, nside, mode, *paths):
    """MODE is IQU; QU, for the benchmark; or weighted, which is IQU, noise-weighted and in RING order."""
    weighted, mode = mode == "weighted", mode.replace("weighted", "IQU")
    data = toast.Data(toast.Comm())
    for path in paths:
        obs, width = observation(data.comm, path, (0, np.pi / 2) if mode == "IQU" else (0,))
        data.obs.append(obs)
    toast.ops.SaveHDF5(volume=f"{out}/observations", volume_index=None).apply(data)
    pixels, weights = pointing(int(nside), mode)
    pixels.nest = not weighted
    binner = toast.ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, noise_model="noise_model")
    operator = toast.ops.FilterBin(
        name="toast", binning=binner, output_dir=out, write_obs_matrix=True, hwp_angle=None, poly_filter_order=3,
        poly_filter_view="scanning", ground_filter_order=None, ground_filter_bin_width=width * u.deg,
        split_ground_template=True, leftright_interval="throw_leftright", rightleft_interval="throw_rightleft",
        rcond_threshold=1e-3, noiseweight_obs_matrix=weighted or mode != "IQU", write_map=False, write_hits=False,
        write_cov=False, write_invcov=weighted, write_rcond=False,
    )  # fmt: skip
    start = time.process_time()
    operator.apply(data)
    Path(out, "cost.json").write_text(json.dumps({"cpu_s": time.process_time() - start}))
    if mode == "IQU":
        combine_observation_matrix(f"{out}/toast{'_noiseweighted' * weighted}_obs_matrix")


def ground(out, sky, hwp):
    """HWP is none, hwp, or demodulated, which is saved with FLAC."""
    rate = 40 if hwp == "demodulated" else 2
    plane = fake_hexagon_focalplane(n_pix=7, width=8 * u.deg, sample_rate=rate * u.Hz)
    start = datetime(2027, 1, 1, tzinfo=UTC)
    scan = toast.schedule.GroundScan(
        "field", start, start + timedelta(minutes=12), 0 * u.deg, 110 * u.deg, 140 * u.deg, 50 * u.deg
    )
    schedule = toast.schedule.GroundSchedule(
        [scan], site_lat=SITE.earthloc.lat, site_lon=SITE.earthloc.lon, site_alt=5200 * u.m
    )
    plate = {"hwp_angle": "hwp_angle", "hwp_rpm": 3.5 * rate} if hwp != "none" else {}
    data = toast.Data(toast.Comm())
    telescope = toast.Telescope("telescope", focalplane=plane, site=SITE)
    toast.ops.SimGround(telescope=telescope, schedule=schedule, use_ephem=True, **plate).apply(data)
    pixels, weights = pointing(hp.get_nside(hp.read_map(sky)), "IQU", plate.get("hwp_angle"))
    toast.ops.ScanHealpixMap(file=sky, pixel_pointing=pixels, stokes_weights=weights).apply(data)
    saved = {}
    if hwp == "demodulated":
        toast.ops.DefaultNoiseModel().apply(data)
        data = toast.ops.Demodulate(stokes_weights=weights).apply(data)
        saved = {"detdata": [("signal", {"quanta": 1e-12}), ("flags", {"type": "gzip"})]}
    toast.ops.SaveHDF5(volume=f"{out}/observations", volume_index=None, **saved).apply(data)
    np.save(f"{out}/halfscans.npy", [[span.first, span.last] for span in data.obs[0].intervals["scanning"]])


def survey(out, sky):
    plane = fake_hexagon_focalplane(
        n_pix=19, width=14 * u.deg, sample_rate=2 * u.Hz, psd_net=6e-7 * u.K * u.s**0.5, psd_fknee=0.02 * u.Hz,
        psd_fmin=1e-4 * u.Hz,
    )  # fmt: skip
    scans = []
    for day, (hour, low) in enumerate([(20.4, 110), (26.4, 210), (21.4, 110), (27.4, 210)] * 2):
        start = datetime(2027, 1, 1, tzinfo=UTC) + timedelta(days=0.99727 * day, hours=hour + 0.1 * (day // 4))
        limits = (angle * u.deg for angle in (45 * (day // 4), low, low + 40, 50 + day // 4))
        scans.append(toast.schedule.GroundScan(f"field{day}", start, start + timedelta(minutes=60), *limits))
    place = {"site_lat": SITE.earthloc.lat, "site_lon": SITE.earthloc.lon, "site_alt": 5200 * u.m}
    data, telescope = toast.Data(toast.Comm()), toast.Telescope("telescope", focalplane=plane, site=SITE)
    schedule = toast.schedule.GroundSchedule(scans, **place)
    toast.ops.SimGround(telescope=telescope, schedule=schedule, use_ephem=True).apply(data)
    pixels, weights = pointing(hp.get_nside(hp.read_map(sky)), "IQU")
    toast.ops.ScanHealpixMap(file=sky, pixel_pointing=pixels, stokes_weights=weights).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SimNoise().apply(data)
    rng = np.random.default_rng(0)
    for obs in data.obs:
        glitches = rng.random(obs.detdata["flags"].data.shape) < 0.01
        obs.detdata["flags"].data[glitches] |= 1
        obs.detdata["signal"].data[glitches] += 1.0
    toast.ops.SaveHDF5(volume=f"{out}/observations", volume_index=None, detdata=["signal", "flags"]).apply(data)


def frames(out):
    """The sky has Q = 3 and U = 1 uK in the equatorial frame. The elevation wavers, and the boresight is rotated."""
    start = datetime(2027, 1, 1, tzinfo=UTC)
    angles = np.array([30, 110, 140, 50]) * u.deg
    scan = toast.schedule.GroundScan("field", start, start + timedelta(minutes=3), *angles)
    schedule = toast.schedule.GroundSchedule(
        [scan], site_lat=SITE.earthloc.lat, site_lon=SITE.earthloc.lon, site_alt=5200 * u.m
    )

    def simulated(rate, **keys):
        plane = fake_hexagon_focalplane(n_pix=7, width=20 * u.deg, sample_rate=rate * u.Hz)
        telescope = toast.Telescope("telescope", focalplane=plane, site=SITE)
        data = toast.Data(toast.Comm())
        toast.ops.SimGround(telescope=telescope, schedule=schedule, **keys).apply(data)
        toast.ops.DefaultNoiseModel().apply(data)
        return data

    def stokes(name, iau=False, **keys):
        pointer = toast.ops.PointingDetectorSimple(name=f"to_{name}", quats=f"to_{name}", shared_flag_mask=0, **keys)
        return toast.ops.StokesWeights(
            name=name, weights=name, detector_pointing=pointer, mode="IQU", hwp_angle="hwp_angle", IAU=iau
        )

    def save(name, data, **keys):
        toast.ops.SaveHDF5(volume=f"{out}/{name}", volume_index=None, detdata=["signal", "flags"], **keys).apply(data)

    demodulators = {
        "horizontal": stokes("horizontal", boresight="boresight_azel"),
        "galactic": stokes("galactic", coord_in="C", coord_out="G"),
        "recorded": stokes("recorded", iau=True, boresight="boresight_azel"),
    }
    for name, weights in demodulators.items():
        wavering = {"el_mod_rate": 0.02 * u.Hz, "el_mod_amplitude": 2 * u.deg, "el_mod_sine": True}
        data = simulated(40, hwp_angle="hwp_angle", hwp_rpm=120, **wavering)
        stokes("equatorial").apply(data)
        seen = data.obs[0].detdata
        for detector in data.obs[0].local_detectors:
            seen["signal"][detector] = seen["equatorial"][detector] @ [0, 3e-6, 1e-6]
        demodulate = toast.ops.Demodulate(name="demodulate", stokes_weights=weights)
        config = build_config([demodulate, weights, weights.detector_pointing]) if name == "recorded" else {}
        save(name, demodulate.apply(data), config=config)
    data = simulated(40)
    save("pairs", data)
    save("ground only", data, shared=["times", "flags", "boresight_azel"])
    save("sky only", data, shared=["times", "flags", "boresight_radec", "azimuth", "elevation"])
    model = data.obs[0]["noise_model"]
    np.save(f"{out}/weight.npy", model.detector_weight(data.obs[0].local_detectors[0]).to_value(u.uK**-2))


def apply(matrix, source, target):
    np.save(target, toast.ops.ObsMat(matrix).apply(np.load(source)))


if __name__ == "__main__":
    commands = {"filterbin": filterbin, "ground": ground, "survey": survey, "frames": frames, "apply": apply}
    commands[sys.argv[1]](*sys.argv[2:])
