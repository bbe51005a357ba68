"""Unlike simulated surveys, with the settings of the users' presets, and the fits of many skies through each."""

import tomllib
from collections import Counter
from dataclasses import asdict, dataclass, field

import healpy as hp
import numpy as np
from many_skies import ManySkies, Sky, mapped, timestream_feeds, warnings_by_entry

import bkpure
from bkpure.pipeline.crossed import Crossed, Member
from bkpure.scans.simulate import Signal
from bkpure.simulations.noise import white_depth
from support import merged, write_config, write_sky

PRESET = {
    "scans": {"simulate": {"timestreams": True, "noise_uk": 1.0, "halfscans": 6, "samples": 40, "tile_side": 1}},
    "sky": {"interpolation": "bilinear"},
    "map": {"grid": "healpix", "smoothing_deg": 3.0},
    "filters": {"poly_order": 1, "ground": False},
    "purifier": {"method": "resolvent", "regularization": "auto"},
    "simulations": {"count": 4},
    "spectra": {"optimal": True, "compare": False, "errors": "matrices"},
    "windows": {"method": "probed"},
}


def resolution(nside, fwhm, lmax, bins):
    sky = {"nside": 2 * nside, "beam_fwhm_arcmin": fwhm}
    by_l = {table: {"lmax": lmax} for table in ("purifier", "simulations", "windows")}
    return by_l | {"sky": sky, "map": {"nside": nside}, "spectra": {"bins": bins}}


def scans(scansets, **strategy):
    steps = {"scansets_per_phase": 2, "elevation_steps": 4, "tile_side": 2}
    return {"scans": {"simulate": {"scansets": scansets} | steps | strategy}}


FINE = resolution(32, 150.0, 130, [25, 40, 55, 72])
COARSE = resolution(16, 270.0, 72, [12, 21, 30, 40])
POLE = {"latitude": -89.0, "throw": 56.0, "elevation_step": 1.5}
CHILE = {"latitude": -22.96, "centre": [30.0, -40.0], "decks": [0.0, 45.0], "elevation_step": 2.5}
WIDE = CHILE | {"throw": 50.0, "drift": 40.0, "field_of_view": 30.0, "elevation_step": 4.0}
MODEL, BUNDLES = {"noise": {"kind": "model"}}, {"spectra": {"bundles": 2}}
NO_FOREGROUNDS = bkpure.Foregrounds(dust=0.0, sync=0.0)
DUST = bkpure.Foregrounds(dust=20.0, sync=0.0)
PLANCK_FWHM, PLANCK_DEPTH = 5.0, 300.0
"""In arcmin, and in uK arcmin for each of its two maps."""


@dataclass(frozen=True)
class Survey:
    """`tables` change the PRESET. `channels` are by frequency: the depth in uK arcmin, and further changes.

    With `independent`, the timestreams are made without our simulator. With `planck` or an `efficiency`, there are two
    Galactic maps at 353 GHz, or a lensing template, too.
    """

    tables: list
    channels: dict
    foregrounds: bkpure.Foregrounds = field(default=NO_FOREGROUNDS)
    independent: bool = False
    planck: bool = False
    efficiency: float | None = None
    angle_deg: float = 0.0

    @property
    def is_joint(self):
        return len(self.channels) > 1 or self.planck or bool(self.efficiency)


def three(change=None):
    return {93: (2.5, {}), 145: (3.0, change or {}), 225: (6.0, {})}


SURVEYS = {
    "Pole, small, 8 scansets, flips": Survey(
        [FINE, scans(8, **POLE | {"throw": 26.0, "drift": 6.0, "field_of_view": 12.0})],
        {150: (3.0, {})},
        independent=True,
    ),
    "Pole, poor cross-linking, shallow, model": Survey(
        [FINE, scans(16, **POLE | {"decks": [68.0, 23.0]}), MODEL], {150: (30.0, {})}
    ),
    "Chile, plate, deep, flips, angle": Survey([COARSE, scans(16, hwp=True, **WIDE)], {150: (1.0, {})}, angle_deg=1.0),
    "Chile, 200 scansets, dust, flips": Survey(
        [COARSE, scans(200, **WIDE | {"tile_side": 1, "halfscans": 4})], {150: (5.0, {})}, DUST
    ),
    "Chile, pairs, three bundles": Survey(
        [COARSE, scans(48, **WIDE), {"spectra": {"bundles": 3}}], {150: (10.0, {})}, independent=True
    ),
    "three channels, dust, bundles": Survey([COARSE, scans(16, hwp=True, **WIDE), BUNDLES], three(), DUST),
    "three channels, dust, one offset, model": Survey(
        [COARSE, scans(8, hwp=True, **WIDE), MODEL], three({"scans": {"simulate": {"centre": [48.0, -40.0]}}}), DUST
    ),
    "Planck's 353 GHz, dust, flips": Survey([COARSE, scans(16, hwp=True, **WIDE)], {150: (3.0, {})}, DUST, planck=True),
    "a template of half the lensing, model": Survey(
        [COARSE, scans(8, hwp=True, **WIDE), MODEL], {150: (1.0, {})}, efficiency=0.5
    ),
}


def _write_run(folder, survey, ghz, comm, more):
    """The noise of a sample is whatever gives the channel its depth."""
    depth, own = survey.channels[ghz]
    table = {"output": f"f{ghz}"}
    for changes in (PRESET, *survey.tables, own, more):
        table = merged(table, changes)
    with bkpure.Pipeline(write_config(folder, table, f"f{ghz}.toml"), comm) as job:
        noise_uk = depth / (0.06 * white_depth(job.wiring.first_pass.coverage))
    return write_config(folder, table, f"f{ghz}.toml", scans={"simulate": {"noise_uk": noise_uk}})


def _planck_maps(sky, index):
    signal = sky.smoothed(sky.null(index, 353), PLANCK_FWHM)
    return [signal + sky.white(index, number, PLANCK_DEPTH) for number in range(2)]


def _write_galactic(path, alm):
    """In K, as Planck's are. It lacks their pixel window, which is negligible at this Nside."""
    turned = hp.Rotator(coord=["C", "G"]).rotate_alm(alm[[0, 0, 1]])
    write_sky(path, 1e-6 * hp.alm2map(turned, 128), coord="G", column_units="K_CMB")
    return path.name


def _opened(folder, survey, sky, comm, more):
    """The analysis, whose other people's maps are those of the first sky."""
    shared = {"calibration": {"angle_deg": "fit"}} if survey.angle_deg else {}
    if not survey.is_joint:
        (ghz,) = survey.channels
        shared |= {"sky": {"frequency_ghz": ghz}, "fit": {"parameters": {"dust": survey.foregrounds.dust}}}
        return bkpure.Pipeline(_write_run(folder, survey, ghz, comm, merged(shared, more)), comm)
    channels = [
        {"name": f"f{ghz}", "config": _write_run(folder, survey, ghz, comm, more).name, "frequency_ghz": ghz}
        for ghz in survey.channels
    ]
    through = {"through": channels[0]["name"]}
    if survey.planck:
        maps = [_write_galactic(folder / f"half{n}.fits", alm) for n, alm in enumerate(_planck_maps(sky, 0))]
        channels.append({"name": "P353", "maps": maps, "beam_fwhm_arcmin": PLANCK_FWHM, "frequency_ghz": 353} | through)
    if survey.efficiency:
        template = _write_galactic(folder / "template.fits", sky.template(0, survey.efficiency))
        channels.append({"name": "lensing", "lensing_template": template, "efficiency": survey.efficiency} | through)
    table = {"output": "joint", "channels": channels, "foregrounds": asdict(survey.foregrounds)}
    return bkpure.Joint(write_config(folder, table | shared, "joint.toml"), comm)


def _others_amplitudes(part, survey, sky, count):
    """Of someone else's maps, as `mapped` gives ours, with their maps in place of the flips."""

    def seen(draws):
        amplitudes = [part.through_beam(draw, count) for draw in draws]
        return {name: np.stack([each[name] for each in amplitudes], axis=2) for name in amplitudes[0]}

    if part.reads.sky_maps.own_beam:
        null = seen([lambda index, number=number: _planck_maps(sky, index)[number] for number in range(2)])
        return {"null": null, "tensor": seen([lambda index: sky.smoothed(sky.tensors(index), PLANCK_FWHM)])}
    null = seen([lambda index: sky.template(index, survey.efficiency)])
    return {"null": null, "tensor": {name: 0 * values for name, values in null.items()}}


class Closure:
    """One survey's analysis, and `count` skies through it. `more` changes the tables of each of its runs."""

    def __init__(self, folder, survey, count, comm, more=None):
        self.folder = folder
        self.comm = comm
        self.survey = survey
        self.count = count
        self.sky = Sky(survey.tables[0]["windows"]["lmax"], survey.foregrounds, seed=1)
        with warnings_by_entry() as self.own_warnings:
            self.job = _opened(folder, survey, self.sky, comm, more or {})
            self.powers = self.job.band_powers()
            self.sigma = self.job.fit().sigma
        job = self.job
        crossed = (
            job._crossed if survey.is_joint else job.crossed or Crossed([Member(job)], job.runner, job.wiring.own_skies)
        )
        self.measurement = crossed.measurement

        def amplitudes(part):
            if part.reads.sky_maps:
                return _others_amplitudes(part, survey, self.sky, count)
            run, ghz = crossed._observers[part.number].run, list(survey.channels)[part.reads.channel]
            feeds = timestream_feeds(run, self.sky, ghz, survey.angle_deg, count, 77 + part.number, survey.independent)
            return mapped(run, part, feeds)

        self.skies = ManySkies(crossed, self.powers, amplitudes)

    def over_bound(self):
        """sigma(r) over the Cramer-Rao bound, which is known for a single map."""
        if self.survey.is_joint or self.job.bundles:
            return None
        return self.sigma / self.job.product("optimal").header["sigma_r_bound"]

    def over_others(self):
        """The optimal estimator's sigma(r) over the least of the others', for the whole map of the first channel.

        It closes the analysis and replaces its products, so it comes last.
        """
        self.job.__exit__()
        path = self.folder / f"f{next(iter(self.survey.channels))}.toml"
        table = tomllib.loads(path.read_text())
        with bkpure.Pipeline(write_config(self.folder, table, path.name, spectra={"compare": True}), self.comm) as job:
            errors = job.results().sigma_r(self.sky.tensor)
        return errors.pop("optimal") / min(errors.values())

    def fits(self, r):
        """Each sky's fit at this r, and the number of skies that got each warning."""
        config = self.job.config
        foregrounds = config.foregrounds if self.survey.is_joint else None
        fits, warned = [], Counter()
        for index in range(self.count):
            with warnings_by_entry() as entries:
                powers = self.skies.band_powers(index, r)
                fits.append(bkpure.fit_band_powers(powers, foregrounds, config.fit, config.calibration))
            warned.update({*entries, "any"} if entries else ())
        return fits, warned


def _with_dust(path, survey, seed):
    """The run's simulated scans, of a sky with its foregrounds. Its file then names no scans."""
    (ghz,) = survey.channels
    table = tomllib.loads(path.read_text())
    keys = table["scans"].pop("simulate")
    noise_uk = keys.pop("noise_uk")
    del keys["timestreams"]
    write_config(path.parent, table, path.name)
    sky = Sky(table["windows"]["lmax"], survey.foregrounds, seed)
    e, b = sky.smoothed(sky.null(0, ghz), table["sky"]["beam_fwhm_arcmin"])
    return bkpure.simulate_survey(bkpure.ScanStrategy(**keys), Signal(np.array([30 * e, e, b]), noise_uk))


def split_probabilities(folder, survey, seeds, comm):
    """Of the null tests of three splits, in a whole run for each seed of the weights, the sky and the noise."""
    (ghz,) = survey.channels
    found = []
    for seed in seeds:
        more = {
            "scans": {"simulate": {"seed": seed}},
            "simulations": {"seed": 1000 + seed},
            "splits": {"by": ["pairs", "direction", "time"]},
        }
        path = _write_run(folder, survey, ghz, comm, more)
        dusty = _with_dust(path, survey, seed) if survey.foregrounds.dust else None
        with bkpure.Pipeline(path, comm, survey=dusty, survey_key=str(seed)) as job:
            found += [test.probability for test in job.null_tests()]
    return np.array(found)


def statistics(fits, r):
    """The mean error of r over its scatter, that scatter over the mean error bar, and the intervals' coverage."""
    values, low, high = np.array([[fit.estimate.value, fit.estimate.low, fit.estimate.high] for fit in fits]).T
    bias = (values.mean() - r) / values.std()
    return bias, values.std() / np.mean((high - low) / 2), np.mean((low < r) & (r < high))
