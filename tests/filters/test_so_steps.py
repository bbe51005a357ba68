"""The steps of the Simons Observatory's chain that go beyond one stream of one detector, against their equations."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.interpolate import interp1d

import bkpure
from bkpure import filter_step
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.scans.scanset import Reach
from bkpure.scans.timeline import AzimuthStats
from chain_support import observation, timed
from support import SKY, close

SWEEP, N_SWEEP, N_BIN = 24, 7, 6
PLAIN = {"bins": N_BIN, "range_deg": (100, 124), "prefilter": False, "edge_samples": 0, "flag_samples": 0}
TEMPLATES = [filter_step("azss-template", direction=direction, **PLAIN) for direction in ("falling", "rising")]
LINE = filter_step("poly", order=1, variable="time")


def sweeping(seed=0):
    """Even sweeps by the first ragged scanset's detectors, with its pointing repeated, and the timestreams of SKY."""
    ragged = timed(seed, True)[0]
    n = SWEEP * N_SWEEP
    times = np.arange(n) % len(ragged.az)
    arrays = {name: getattr(ragged, name)[:, times] for name in ("ra", "dec", "psi", "t", "q", "u")}
    weights = {f"weight_{stream}": 1.0 + np.arange(len(ragged.pairs)) for stream in "tqu"}
    starts = SWEEP * np.arange(N_SWEEP)
    return replace(
        ragged,
        az=100 + np.abs((np.arange(n) + 0.5) % (2 * SWEEP) - SWEEP),
        halfscans=np.column_stack([starts, starts + SWEEP]),
        time=np.arange(n) / 4.0,
        flags=np.random.default_rng(seed).random((len(ragged.pairs), n)) < 0.1,
        **arrays,
        **weights,
    )


def with_ground(scanset, brightness):
    rng = np.random.default_rng(1)
    streams = {}
    for phase, stream in enumerate("tqu"):
        gains = rng.uniform(0.5, 1.5, (len(scanset.pairs), 1))
        ground = gains * np.sin(scanset.az / 5 + phase) + 0.3 * rng.standard_normal(scanset.flags.shape)
        streams[stream] = brightness * ground
    return replace(scanset, **streams)


def literal_templates(scanset, fixed=None):
    """The scanset less c t in each direction, with the errors of `fixed` if given; and its statistics."""
    bins = ((scanset.az - 100) / 4).astype(int)
    centres = 102.0 + 4 * np.arange(N_BIN)
    falling = np.arange(len(scanset.az)) // SWEEP % 2 == 0
    streams, found = {}, {}
    for stream in "tqu":
        data = getattr(scanset, stream).copy()
        for name, chosen in ((f"{stream}_falling", falling), (f"{stream}_rising", ~falling)):
            inside = (bins == np.arange(N_BIN)[:, None, None]) & chosen & ~scanset.flags
            binned = np.ma.array(np.broadcast_to(data, inside.shape), mask=~inside)
            means = binned.mean(axis=2).T.filled()
            sigmas = fixed[name].sigmas if fixed else (binned.std(axis=2) / np.sqrt(inside.sum(axis=2))).T.filled()
            template = np.average(means, axis=0, weights=sigmas**-2)
            amplitudes = (template * means / sigmas**2).sum(axis=1) / (template**2 / sigmas**2).sum(axis=1)
            data -= chosen * np.outer(amplitudes, interp1d(centres, template, fill_value="extrapolate")(scanset.az))
            found[name] = AzimuthStats(centres, means, sigmas)
        streams[stream] = data
    return replace(scanset, **streams), found


@pytest.mark.mpi
@pytest.mark.parametrize("stored", [False, True])
def test_the_map_of_the_data_has_the_nonlinear_template_taken_off(comm, stored):
    scanset = with_ground(sweeping(), 100.0)
    cleaned, stats = literal_templates(scanset)
    given = replace(scanset, azimuth_stats=stats) if stored else scanset
    # Stored statistics bring their own bins.
    steps = [replace(step, bins=50, range_deg=None) for step in TEMPLATES] if stored else TEMPLATES
    found = bkpure.make_map(observation([given], [*steps, LINE]), comm)
    close(found, bkpure.make_map(observation([cleaned], [LINE]), comm))


@pytest.mark.mpi
def test_r_is_the_derivative_of_the_template_at_a_bright_ground(comm):
    sky = sweeping()
    ground = with_ground(sky, 1e7)
    without, stats = literal_templates(ground)
    both = replace(ground, **{stream: getattr(ground, stream) + getattr(sky, stream) for stream in "tqu"})
    first, second = (
        bkpure.make_map(observation([each], [LINE]), comm) for each in (without, literal_templates(both, stats)[0])
    )
    no_timestreams = replace(sky, t=None, q=None, u=None, azimuth_stats=stats)
    matrix = bkpure.build_matrix(observation([no_timestreams], [*TEMPLATES, LINE]), comm)
    close(matrix.observe(SKY), second - first, 1e-4)


@pytest.mark.mpi
def test_r_equals_the_map_when_one_template_feeds_the_next(comm):
    """The prefilter and the high-pass between them each carry the first template's model into the second's means."""
    sky = sweeping()
    stats = literal_templates(with_ground(sky, 100.0))[1]
    first, second = (replace(step, prefilter=True) for step in TEMPLATES)
    chain = [filter_step("detrend"), first, filter_step("highpass", cutoff_hz=0.1), second, LINE]
    seen = observation([replace(sky, azimuth_stats=stats)], chain)
    close(bkpure.build_matrix(seen, comm).observe(SKY), bkpure.make_map(seen, comm))


def test_r_follows_the_weights_that_a_taper_ties_to_the_means(comm):
    """The ground and the change are each constant within a bin, so that nothing else moves the weights."""
    scanset = sweeping()
    rng = np.random.default_rng(2)
    ground, change = rng.normal(1e3, 3e2, (2, len(scanset.pairs), N_BIN))[..., ((scanset.az - 100) / 4).astype(int)]
    steps = [replace(step, edge_samples=80, streams=("Q",)) for step in TEMPLATES]
    before, after = (observation([replace(scanset, q=ground + size * change)], steps) for size in (0, 1e-7))
    (footprint,) = find_footprints(before, comm)

    def source(track, stream):
        return (stream == "q") * change[scanset.pairs.index(track.pair), :, None]

    found = footprint.coverage.expand(map_timestreams(before, footprint, {"": Feed(1, None, source)}, comm)[""])[0]
    close(found, 1e7 * (bkpure.make_map(after, comm) - bkpure.make_map(before, comm)), 1e-5)


def test_r_gives_the_map_of_a_sky_with_no_ground_to_hide_it(comm):
    sky = sweeping()
    seen = observation([sky], [replace(step, edge_samples=80) for step in TEMPLATES])
    close(bkpure.build_matrix(seen, comm).observe(SKY), bkpure.make_map(seen, comm))


def test_a_template_with_nothing_to_be_linearised_about_is_refused(comm):
    with pytest.raises(bkpure.InputError, match="neither the azimuth statistics t_falling nor the timestream"):
        bkpure.build_matrix(observation([replace(sweeping(), t=None, q=None, u=None)], TEMPLATES), comm)
    with pytest.raises(bkpure.InputError, match="only one such step for each direction"):
        observation([sweeping()], TEMPLATES[:1] * 2)


@pytest.mark.parametrize("t_is_mapped", [True, False])
def test_leakage_comes_off_the_data_and_leaves_r_alone(comm, t_is_mapped):
    clean = sweeping()
    clean = replace(clean, weight_t=clean.weight_t * t_is_mapped)
    leaks = {f"t2p_{stream}": np.linspace(-0.1, top, len(clean.pairs)) for stream, top in (("q", 0.2), ("u", 0.3))}
    streams = {stream: getattr(clean, stream) + leaks[f"t2p_{stream}"][:, None] * clean.t for stream in "qu"}
    leaky = replace(clean, parameters=leaks, **streams)
    seen = observation([leaky], [filter_step("detrend"), filter_step("t-to-p"), LINE])
    wanted = bkpure.make_map(observation([clean], [filter_step("detrend"), LINE]), comm)
    close(bkpure.make_map(seen, comm), wanted)
    close(bkpure.build_matrix(seen, comm).observe(SKY), wanted)
    with pytest.raises(bkpure.InputError, match="must filter T and Q alike"):
        bkpure.make_map(observation([leaky], [replace(LINE, streams=("T",)), filter_step("t-to-p")]), comm)


def test_a_cutoff_follows_the_scan_frequency():
    scanset = sweeping()
    timeline = scanset.whole(0, Reach.ALL)[1]
    # The samples are a degree and a quarter of a second apart, and span a degree less than the throw.
    assert timeline.parameter("scan_hz") == pytest.approx(4 / (2 * (SWEEP - 1)))
    stated = replace(scanset, parameters={"scan_hz": np.full(len(scanset.pairs), 0.2)}).whole(0, Reach.ALL)[1]
    step = filter_step("highpass", cutoff_hz="scan_hz", width_hz="0.1 * scan_hz")
    close(step.response(np.array([0.19, 0.2, 0.21]), stated), np.array([0, 0.5, 1]))


@pytest.mark.parametrize(("method", "degree"), [("legendre", 1), ("least-squares", 0)])
def test_a_sweep_that_is_flagged_throughout_loses_its_mean_or_its_own_fit(method, degree):
    scanset = sweeping()
    scanset.flags[0, SWEEP : 2 * SWEEP] = True
    samples, timeline = scanset.whole(0, Reach.ALL, data=True)
    values = samples.values["q"][SWEEP : 2 * SWEEP] - samples.values["q"][SWEEP : 2 * SWEEP].mean()
    x = np.linspace(-1, 1, SWEEP)
    wanted = values - degree * x * (x @ values) * 3 / (SWEEP - 1)
    found = replace(LINE, method=method).apply(samples.values["q"][:, None].copy(), timeline)
    close(found[SWEEP : 2 * SWEEP, 0], wanted)


def test_end_sweeps_with_no_direction_go_into_the_means_and_keep_their_ground():
    scanset = sweeping()
    directions = np.array([0, 1, -1, 1, -1, 1, 0])
    scanset = replace(scanset, sweeps=scanset.halfscans, sweep_directions=directions, flags=None)
    sweep = np.arange(len(scanset.az)) // SWEEP
    step = filter_step("azss", direction="rising", **PLAIN)
    found = step.apply(sweep[:, None] ** 2.0, scanset.whole(0, Reach.ALL)[1])
    close(found[:, 0], sweep**2 - (directions[sweep] == 1) * np.mean(np.array([0, 1, 3, 5, 6]) ** 2))


@pytest.mark.parametrize("step", [filter_step("common-mode"), replace(TEMPLATES[0], direction="both", prefilter=True)])
def test_samples_of_two_detectors_with_their_gain_couple_as_all_do_on_average(comm, step):
    """The detectors have equal weights in the shared amounts, as the gain supposes."""
    scanset = replace(sweeping(), flags=None)
    count = len(scanset.pairs)
    centres = 102.0 + 4 * np.arange(N_BIN)
    stats = AzimuthStats(centres, np.tile(np.sin(centres / 5), (count, 1)), np.ones((count, N_BIN)))
    scanset = replace(scanset, azimuth_stats=dict.fromkeys("tqu", stats))

    def sums(own):
        matrix = bkpure.build_matrix(observation([own], [step]), comm)
        weights = np.zeros(matrix.coverage.grid.size)
        weights[matrix.coverage.pixels] = matrix.coverage.weights[:, 0]
        return np.nan_to_num(matrix.observe(SKY)[0]) * weights

    gain = {"coupling_gain": np.full(2, 2 * (count - 1) / count)}
    samples = [replace(scanset.select(np.array(rows)), parameters=gain) for rows in combinations(range(count), 2)]
    close(sum(map(sums, samples)) / (count - 1), sums(scanset))
