"""Runs under the Python that has sotodlib, without bkpure. The checks and the benchmark call it as a program.

steps OUT                       an observation of noise with flags, and what each of sotodlib's filters makes of it
survey OUT GEOMETRY COUNT DETECTORS MINUTES HZ SKY.fits...
                                observations of the first sky; the filtered map of each sky; the CPU time of a pass
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import so3g
from pixell import enmap
from so3g.proj import Ranges, RangesMatrix
from sotodlib import coords, core, tod_ops
from sotodlib.coords import demod
from sotodlib.tod_ops import apodize, azss, filters, gapfill, pca, sub_polyf

STREAMS = ("dsT", "demodQ", "demodU")
PER_SAMPLE = [(0, "dets"), (1, "samps")]


def observation(index, n_det, minutes, rate):
    """Sweeps of 40 degrees at 1 degree a second, on a field that rises and sets by turns."""
    rng, n = np.random.default_rng(index), int(60 * minutes * rate) + 7
    aman = core.AxisManager(core.LabelAxis("dets", [f"d{i:03d}" for i in range(n_det)]), core.OffsetAxis("samps", n))
    elapsed = np.arange(n) / rate
    sweep, within = np.divmod(elapsed + 3.00137, 42.0)
    late = np.maximum(within - 40, 0)
    travelled = within - late**2 / 2
    az = (110, 210)[index % 2] + np.where(sweep % 2, 40 - travelled, travelled)
    start = 1.8e9 + 86164.1 * index + 3600 * (5.5 * (index % 2) + 0.2 * (index // 2 % 4))
    aman.wrap("timestamps", start + elapsed, [(0, "samps")])
    boresight, plane = core.AxisManager(aman.samps), core.AxisManager(aman.dets)
    for name, degrees in (("az", az), ("el", 52.0 + index // 2 % 3), ("roll", 45.0 * (index // 2 % 3 - 1))):
        boresight.wrap(name, np.radians(degrees + 0 * az), [(0, "samps")])
    spiral = 0.14 * np.sqrt((np.arange(n_det) + 0.5) / n_det) * np.exp(2.4j * np.arange(n_det))
    for name, values in (("xi", spiral.real), ("eta", spiral.imag), ("gamma", rng.uniform(0, np.pi, n_det))):
        plane.wrap(name, values, [(0, "dets")])
    aman.wrap("boresight", boresight).wrap("focal_plane", plane)
    aman.wrap("flags", core.FlagManager.for_tod(aman))
    for name, mask in (("left_scan", sweep % 2 == 1), ("right_scan", sweep % 2 == 0), ("turnarounds", late > 0)):
        aman.flags.wrap(name, Ranges.from_bitmask(mask), [(0, "samps")])
    glitches = np.zeros((n_det, n), bool)
    for row in glitches:
        for at in rng.integers(20 * rate, n - 20 * rate, int(minutes) + 2):
            row[at : at + rng.integers(1, rate)] = True
    aman.flags.wrap("glitch_flags", RangesMatrix.from_mask(glitches), PER_SAMPLE)
    for name, knee in zip(STREAMS, (0.3, 0.02, 0.02), strict=True):
        aman.wrap(f"knee_{name[-1].lower()}", knee * rng.uniform(0.5, 1.5, n_det), [(0, "dets")])
    return aman


def fourier(aman, name, response, **keys):
    aman[name][:] = tod_ops.fourier_filter(aman, response, signal_name=name, **keys)


def one_over_f(aman, name, **keys):
    response = filters.counter_1_over_f(aman[f"knee_{name[-1].lower()}"], np.full(aman.dets.count, 1.5))
    fourier(aman, name, response, **keys)


def template(aman, name, **keys):
    keys |= {"flags": aman.flags.glitch_flags, "merge_stats": False, "merge_model": False, "subtract_in_place": True}
    azss.get_azss(aman, signal=name, **keys)


def polynomial(aman, name, degree, **keys):
    sub_polyf.subscan_polyfilter(aman, degree, name, **{"mask": "glitch_flags", "exclude_turnarounds": True} | keys)


def fill(aman, name):
    gapfill.get_gap_fill(aman, signal=aman[name], flags=aman.flags.glitch_flags, swap=True)


def whole_chain(aman):
    rate = round(1 / (aman.timestamps[1] - aman.timestamps[0]))
    for name in STREAMS:
        tod_ops.detrend_tod(aman, signal_name=name)
        apodize.apodize_cosine(aman, name, 8 * rate)
        template(aman, name, bins=100, apodize_edges_samps=8 * rate, apodize_flags_samps=rate)
        one_over_f(aman, name)
        polynomial(aman, name, 9 if name == "dsT" else 1)
        fourier(aman, name, filters.high_pass_sine2(0.0125, 0.002))


STEPS = {
    "detrend": lambda aman, name: tod_ops.detrend_tod(aman, signal_name=name),
    "taper": lambda aman, name: apodize.apodize_cosine(aman, name),
    "gapfill": fill,
    "azss": template,
    "plain azss": lambda aman, name: template(
        aman, name, bins=225, azrange=np.radians([90, 180]), apply_prefilt=False, apodize_edges=False,
        apodize_flags=False,
    ),
    "counter-1/f": one_over_f,
    "unpadded": lambda aman, name: one_over_f(aman, name, resize=None),
    "highpass": lambda aman, name: fourier(aman, name, filters.high_pass_sine2(0.0125, 0.002)),
    "lowpass": lambda aman, name: fourier(aman, name, filters.low_pass_sine2(1.9, 0.1)),
    "legendre": lambda aman, name: polynomial(aman, name, 9),
    "polyfit": lambda aman, name: polynomial(aman, name, 3, method="polyfit"),
    "whole sweeps": lambda aman, name: polynomial(aman, name, 1, method="polyfit", exclude_turnarounds=False),
}  # fmt: skip


def steps(out):
    aman = observation(0, 3, 6, 200)
    rng = np.random.default_rng(0)
    for name in STREAMS:
        noise = rng.standard_normal(aman.flags.glitch_flags.shape)
        aman.wrap(name, (noise + 0.01 * noise.cumsum(axis=1)).astype(np.float32), PER_SAMPLE)
    aman.save(f"{out}/obs.h5")
    flac = {"type": "flacarray", "args": {"quanta": 1e-6}}
    aman.save(f"{out}/flac.h5", encodings=dict.fromkeys(STREAMS, flac))
    results = {
        "pointing": coords.get_radec(aman),
        "common-mode": aman.demodQ - pca.get_common_mode(aman, "demodQ", "average"),
    }
    for label, step in STEPS.items():
        step(copy := aman.copy(), "demodQ")
        results[label] = copy.demodQ
    np.savez(f"{out}/steps.npz", **results)


def survey(out, geometry, count, n_det, minutes, rate, *skies):
    shape, wcs = enmap.read_map_geometry(geometry)
    geometry, seconds = (shape[-2:], wcs), 0.0
    skies, sums = [enmap.read_map(sky) for sky in skies], [0] * len(skies)
    weights = 0
    Path(out, "observations").mkdir(exist_ok=True)
    for index in range(int(count)):
        aman = observation(index, int(n_det), float(minutes), int(rate))
        for name in STREAMS:
            aman.wrap_new(name, ("dets", "samps"), dtype="float32")
        sight = so3g.proj.CelestialSightLine.az_el(
            aman.timestamps, aman.boresight.az, aman.boresight.el, aman.boresight.roll, site="so", weather="typical"
        )
        for number, sky in enumerate(skies):
            for name, values in zip(STREAMS, demod.from_map(aman, sky, interpol="bilinear", sight=sight), strict=True):
                aman[name][:] = values
            if number == 0:
                aman.save(f"{out}/observations/obs{index:02d}.h5", overwrite=True)
            start = time.process_time()
            whole_chain(aman)
            cuts = aman.flags.glitch_flags + aman.flags.turnarounds
            projection = coords.P.for_tod(aman, sight, geometry, "QU", cuts=cuts, hwp=True, threads=False)
            maps = demod.make_map(aman, projection)
            seconds += time.process_time() - start
            sums[number] += maps["weighted_map"]
        weights += np.einsum("iiyx->iyx", maps["weight"])
    for number, total in enumerate(sums):
        enmap.write_map(f"{out}/map{number}.fits", total / np.where(weights > 0, weights, np.inf))
    hours = int(count) * int(n_det) * float(minutes) / 60 * len(skies)
    Path(out, "cost.json").write_text(json.dumps({"cpu_s_per_detector_hour": seconds / hours}))


if __name__ == "__main__":
    {"steps": steps, "survey": survey}[sys.argv[1]](*sys.argv[2:])
