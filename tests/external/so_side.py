"""Runs under the Python that has sotodlib, without bkpure. The checks and the benchmark call it as a program.

steps OUT                       an observation of noise with flags, and what each of sotodlib's filters makes of it
survey OUT GEOMETRY COUNT DETECTORS MINUTES HZ SKY.fits...
                                observations of the first sky; the filtered map of each sky; the CPU time of a pass
bundles OUT GEOMETRY COUNT DETECTORS MINUTES HZ NOISE SKY.fits...
                                the same in two bundles a and b, each sky with its own white noise of this size in K
as_run OUT GEOMETRY COUNT DETECTORS MINUTES HZ SKY.fits GROUND NOISE MAP...
                                one sky with the Simons Observatory's own chain, and a ground and a white noise of
                                these sizes in K. A MAP is data, no_sky or no_template
"""

import json
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import so3g
from pixell import enmap
from so3g.proj import Ranges, RangesMatrix
from sotodlib import coords, core, tod_ops
from sotodlib.coords import demod
from sotodlib.preprocess.processes import ScanFreqCut
from sotodlib.tod_ops import apodize, azss, filters, flags, gapfill, pca, sub_polyf, t2pleakage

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


class Maps:
    """Sums of sotodlib's maps by name, and the CPU time that it takes to filter and map."""

    def __init__(self, geometry):
        shape, wcs = enmap.read_map_geometry(geometry)
        self.geometry = shape[-2:], wcs
        self.sums, self.weights, self.seconds, self.hours = Counter(), Counter(), Counter(), Counter()

    def add(self, name, aman, sight, chain, det_weights=None):
        start = time.process_time()
        chain(aman)
        cuts = aman.flags.glitch_flags + aman.flags.turnarounds
        projection = coords.P.for_tod(aman, sight, self.geometry, "QU", cuts=cuts, hwp=True, threads=False)
        maps = demod.make_map(aman, projection, det_weights_demod=det_weights)
        self.seconds[name] += time.process_time() - start
        self.hours[name] += aman.dets.count * np.ptp(aman.timestamps) / 3600
        self.sums[name] += maps["weighted_map"]
        self.weights[name] += np.einsum("iiyx->iyx", maps["weight"])

    def write(self, out):
        for name, total in self.sums.items():
            enmap.write_map(f"{out}/{name}.fits", total / np.where(self.weights[name] > 0, self.weights[name], np.inf))
        first = next(iter(self.sums))
        Path(out, "cost.json").write_text(
            json.dumps({"cpu_s_per_detector_hour": self.seconds[first] / self.hours[first]})
        )


def sight_line(aman):
    return so3g.proj.CelestialSightLine.az_el(
        aman.timestamps, aman.boresight.az, aman.boresight.el, aman.boresight.roll, site="so", weather="typical"
    )


def holding(aman, timestreams):
    """A copy of an observation, with these timestreams."""
    aman = aman.copy()
    for name, values in zip(STREAMS, timestreams, strict=True):
        aman.wrap(name, np.array(values, np.float32), PER_SAMPLE)
    return aman


def survey(out, geometry, count, n_det, minutes, rate, *skies):
    maps, skies = Maps(geometry), [enmap.read_map(sky) for sky in skies]
    Path(out, "observations").mkdir(exist_ok=True)
    for index in range(int(count)):
        empty = observation(index, int(n_det), float(minutes), int(rate))
        sight = sight_line(empty)
        for number, sky in enumerate(skies):
            aman = holding(empty, demod.from_map(empty, sky, interpol="bilinear", sight=sight))
            if number == 0:
                aman.save(f"{out}/observations/obs{index:02d}.h5", overwrite=True)
            maps.add(f"map{number}", aman, sight, whole_chain)
    maps.write(out)


def bundles(out, geometry, count, n_det, minutes, rate, noise, *skies):
    maps, rng = Maps(geometry), np.random.default_rng(0)
    Path(out, "observations").mkdir(exist_ok=True)
    observations = [observation(index, int(n_det), float(minutes), int(rate)) for index in range(int(count))]
    sights = [sight_line(empty) for empty in observations]
    for number, sky in enumerate(map(enmap.read_map, skies)):
        for index, (empty, sight) in enumerate(zip(observations, sights, strict=True)):
            # Each bundle gets a rising and a setting observation in turn.
            bundle = "ab"[index // 2 % 2]
            signal = np.array(demod.from_map(empty, sky, interpol="bilinear", sight=sight))
            aman = holding(empty, signal + float(noise) * rng.standard_normal(signal.shape))
            if number == 0:
                aman.save(f"{out}/observations/{bundle}{index:02d}.h5", overwrite=True)
            maps.add(f"{bundle}{number}", aman, sight, whole_chain)
    maps.write(out)


def preprocessed(index, n_det, minutes, rate):
    """An observation with the flags and the fits that the Simons Observatory's preprocessing leaves in it."""
    rng, aman = np.random.default_rng(index), observation(index, n_det, minutes, rate)
    # sotodlib finds no turnarounds in a scan whose speed is exactly constant.
    aman.boresight.az += 1e-8 * rng.standard_normal(aman.samps.count)
    flags.get_turnaround_flags(aman, t_buffer=4.0, kernel_size=2 * rate)
    cuts = aman.flags.glitch_flags.mask() | aman.flags.turnarounds.mask()
    start, stop = aman.flags.left_scan.ranges()[2]
    cuts[1, start:stop] = True
    aman.flags.move("glitch_flags", None)
    aman.flags.wrap("glitch_flags", RangesMatrix.from_mask(cuts), PER_SAMPLE)
    aman.wrap("obs_info", core.AxisManager().wrap("az_throw", 20.0))

    fits = core.AxisManager(aman.dets)
    for stream in "TQU":
        aman.move(f"knee_{stream.lower()}", None)
    for stream in "QU":
        noise = core.AxisManager(aman.dets, core.LabelAxis("noise_model_coeffs", ["white_noise", "fknee", "alpha"]))
        values = rng.uniform([1e-4, 0.005, 1.2], [2e-4, 0.03, 2.5], (n_det, 3))
        fits.wrap(f"noise{stream}", noise.wrap("fit", values, [(0, "dets"), (1, "noise_model_coeffs")]))
    leakage, weights = core.AxisManager(aman.dets), core.AxisManager(aman.dets)
    for name in ("coeffsQ", "coeffsU"):
        leakage.wrap(name, rng.normal(0, 0.01, n_det), [(0, "dets")])
    weights.wrap("white_noise", rng.uniform(0.8, 1.25, n_det), [(0, "dets")])
    return aman.wrap("preprocess", fits.wrap("t2p", leakage).wrap("noiseQ_mapmaking", weights))


def shared_templates(aman, rate):
    for side, other in (("left", "right"), ("right", "left")):
        cuts = aman.flags.glitch_flags + aman.flags[f"{other}_scan"]
        for name in STREAMS:
            stats, _ = azss.get_azss(
                aman, name, azrange=[-1.57079, 7.85398], bins=1351, flags=cuts, apodize_edges_samps=8 * rate,
                apodize_flags_samps=rate, merge_stats=False, merge_model=False,
            )  # fmt: skip
            azss.subtract_azss_template(aman, name, stats, scan_flags=f"{side}_scan")
            aman.preprocess.wrap(f"azss_stats{name[-1]}_{side}", stats)


def observatory_chain(aman, templates=True):
    """The second layer of their preprocessing. Its lengths, which are in samples at 200 Hz, follow the sample rate."""
    rate = round(1 / (aman.timestamps[1] - aman.timestamps[0]))
    for name in STREAMS:
        tod_ops.detrend_tod(aman, signal_name=name, count=round(12.5 * rate))
        apodize.apodize_cosine(aman, name, 10 * rate)
    t2pleakage.subtract_t2p(aman, aman.preprocess.t2p)
    if templates:
        shared_templates(aman, rate)
    for name in STREAMS[1:]:
        _, knees, slopes = aman.preprocess[f"noise{name[-1]}"].fit.T
        fourier(aman, name, filters.counter_1_over_f(knees, slopes))
    for name in STREAMS:
        sub_polyf.subscan_polyfilter(aman, 9 if name == "dsT" else 1, name, mask="glitch_flags")
    ScanFreqCut({"process": {f"signal_name_{name[-1]}": name for name in STREAMS}}).process(aman, None)


def ground_pickup(aman, rng):
    """(3, n_detector, n_sample) of unit size: a pattern in azimuth for each stream, with a gain for each detector."""
    az = np.degrees(aman.boresight.az)
    phases = rng.uniform(0, 2 * np.pi, (2, 3, 1, 1))
    return rng.normal(1, 0.1, (3, aman.dets.count, 1)) * (np.sin(az / 9 + phases[0]) + np.sin(az / 2 + phases[1]) / 3)


def as_run(out, geometry, count, n_det, minutes, rate, sky, ground, noise, *wanted):
    maps, sky = Maps(geometry), enmap.read_map(sky)
    Path(out, "observations").mkdir(exist_ok=True)
    for index in range(int(count)):
        rng, empty = np.random.default_rng([1, index]), preprocessed(index, int(n_det), float(minutes), int(rate))
        sight, fits = sight_line(empty), empty.preprocess
        levels = fits.noiseQ_mapmaking.white_noise.copy()
        fits.noiseQ_mapmaking.white_noise[:] *= float(noise) * np.sqrt(2 / int(rate))
        signal = np.array(demod.from_map(empty, sky, interpol="bilinear", sight=sight))
        rest = float(ground) * ground_pickup(empty, rng)
        rest += float(noise) * levels[:, None] * rng.standard_normal(signal.shape)
        for part in (signal, rest):
            part[1:] += np.array([fits.t2p.coeffsQ, fits.t2p.coeffsU])[:, :, None] * part[0]
        timestreams = {"data": signal + rest, "no_sky": rest, "no_template": signal + rest}
        for name in wanted:
            aman = holding(empty, timestreams[name])
            chain = partial(observatory_chain, templates=name != "no_template")
            maps.add(name, aman, sight, chain, (levels**-2).astype(np.float32))
            if name == wanted[0]:
                # As a user has it: the timestreams before the filters, beside what the preprocessing found.
                saved = holding(empty, timestreams[name]).move("preprocess", None).wrap("preprocess", aman.preprocess)
                saved.save(f"{out}/observations/obs{index:02d}.h5", overwrite=True)
    maps.write(out)


if __name__ == "__main__":
    {"steps": steps, "survey": survey, "bundles": bundles, "as_run": as_run}[sys.argv[1]](*sys.argv[2:])
