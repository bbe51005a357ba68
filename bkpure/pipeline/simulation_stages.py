"""Stages that simulate observed maps. Each product holds one block per realisation, unapodized."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, batches
from ..errors import InputError
from ..io.checkpoint import Checkpoint
from ..io.product import Product, ProductWriter, save_arrays
from ..observation.mapper import Feed, map_timestreams
from ..parallel.comm import together
from ..parallel.progress import Progress
from ..simulations.noise import noise_feed, signflip_feed, white_depth
from ..simulations.signal import Leak, sky_feed, through_matrix
from ..simulations.skies import SkyKind, SkyModel
from ..sky.templates import MODES, LeakageTemplates
from .digests import digest
from .scan_stages import scan_settings, template_settings
from .schema import plain
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline

log = logging.getLogger("bkpure")
FEW_SCANSETS = 20


def sky_counts(job: "Pipeline") -> dict[SkyKind, int]:
    table = job.config.simulations
    counts: dict[SkyKind, int] = {"scalar": table.count, "tensor": table.count, "lensed": table.lensed}
    return {kind: count for kind, count in counts.items() if count}


def sky_model(job: "Pipeline") -> SkyModel:
    table, inputs = job.config.simulations, job.inputs
    temperature = inputs.temperature(table.temperature, job.tiling.sky) if table.temperature else None
    return SkyModel(inputs.beam(inputs.simulation_lmax), table.seed, temperature, **inputs.spectra)


def _sky_settings(job: "Pipeline") -> dict[str, Any]:
    table, inputs, sky = job.config.simulations, job.inputs, job.config.sky
    return {
        "seed": table.seed, "lmax": inputs.simulation_lmax, "beam": inputs.beam_identity,
        "spectra": inputs.identity([sky.unlensed, sky.lensed, sky.tensor]),
        "temperature": inputs.temperature_identity(table.temperature),
    }  # fmt: skip


def _path_settings(job: "Pipeline") -> dict[str, Any]:
    by_direction = job.config.simulations.deproject_by_direction and bool(job.config.filters.filters.deproject)
    return scan_settings(job) | template_settings(job) | {"deproject_by_direction": by_direction}


def _ensemble(
    job: "Pipeline", stage: str, path: Path, header: dict[str, Any], counts: Mapping[Any, int],
    simulate: Callable[[dict[Any, list[int]], str], Mapping[str, Array]],
) -> None:  # fmt: skip
    """Write counts[name] realisations of each set, a pass at a time, keeping those that an earlier job finished."""
    own, arrays = job.plain_coverage.stored()
    families = {name: np.tile([len(arrays["pixels"]), 3], (count, 1)) for name, count in counts.items()}
    writer = ProductWriter(path, stage, job.comm, header | own, arrays, families, resume=True)
    missing = {name: np.flatnonzero(~done).tolist() for name, done in writer.done.items()}
    longest, size = max(map(len, missing.values())), job.config.simulations.per_pass
    if longest < max(counts.values()):
        log.info("%s: resuming with %d realisations of each set left", stage, longest)
    passes = range(0, longest, size)
    for number, first in enumerate(passes, 1):
        job.control.stop_if_asked(job.comm)
        indices = {name: part for name, left in missing.items() if (part := left[first : first + size])}
        maps = simulate(indices, f"{stage}: pass {number} of {len(passes)}")
        with together(job.comm):
            for name, part in indices.items():
                for column in range(job.comm.rank, len(part), job.comm.size):
                    writer.put(name, part[column], maps[name][:, :, column])
        writer.sync()
        del maps
    writer.commit()
    job.checkpoint(stage).discard(job.comm)


def _map_pass(
    job: "Pipeline", stage: str, feeds: Mapping[Any, Feed], indices: Any, label: str, data: bool = False
) -> dict[str, Array]:
    checkpoint = Checkpoint(job.checkpoint(stage).path, digest([job.key(stage), indices]))
    arguments = job.observation, job.footprint, feeds, job.comm
    return map_timestreams(*arguments, data=data, label=label, control=job.control, checkpoint=checkpoint)


def _leak(job: "Pipeline") -> Leak | None:
    """Mismatch leaks the simulations' own temperature sky if they share one, else the template's."""
    config, table = job.config, job.config.simulations
    if not table.mismatch:
        return None
    alm = job.inputs.temperature(table.temperature or config.filters.template or "simulated", job.tiling.sky)
    with together(job.comm):
        templates = LeakageTemplates(alm, MODES, job.footprint.region)
    return Leak(templates, lambda pair: table.mismatch.coefficients(table.seed, pair, config.sky.beam_fwhm_arcmin))


def _simulations_settings(job: "Pipeline") -> dict[str, Any]:
    table = job.config.simulations
    leak = [
        plain(table.mismatch),
        job.config.sky.beam_fwhm_arcmin,
        job.inputs.temperature_identity(job.config.filters.template),
    ]
    return (
        _path_settings(job)
        | _sky_settings(job)
        | {"counts": sky_counts(job), "mismatch": leak if table.mismatch else None}
    )


def _make_simulations(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    model, leak, by_direction = sky_model(job), _leak(job), header["settings"]["deproject_by_direction"]

    def simulate(indices: dict[SkyKind, list[int]], label: str) -> dict[str, Array]:
        region = job.footprint.region
        feeds = {
            kind: sky_feed(model, kind, part, region, job.comm, by_direction, leak) for kind, part in indices.items()
        }
        return _map_pass(job, "simulations", feeds, indices, label)

    _ensemble(job, "simulations", path, header, sky_counts(job), simulate)


def _make_matrix_simulations(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    model, matrix = sky_model(job), job.load_matrix().apodized()
    progress = Progress(job.comm, "matrix_simulations", sum(sky_counts(job).values()), job.control)

    def simulate(indices: dict[SkyKind, list[int]], _: str) -> dict[str, Array]:
        maps: dict[str, Array] = {kind: through_matrix(matrix, model, kind, part) for kind, part in indices.items()}
        progress.advance(sum(map(len, indices.values())) / job.comm.size)
        return maps

    _ensemble(job, "matrix_simulations", path, header, sky_counts(job), simulate)


def _noise_settings(job: "Pipeline") -> dict[str, Any]:
    inputs, table = job.inputs, job.config.simulations
    settings = _path_settings(job) | {"kind": inputs.noise_kind, "seed": table.seed, "count": table.count}
    if inputs.noise_kind == "model":
        return settings | {"spectrum": plain(inputs.noise_spectrum), "depth_nk_deg": inputs.noise_depth}
    if not inputs.has_data:
        raise InputError(f'{job.path}: noise.kind: "signflip" needs the timestreams sum and diff in every scanset')
    return settings | {"timestreams": inputs.scans_identity[1], "deproject_by_direction": False}


def _make_noise(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    inputs, table, footprint = job.inputs, job.config.simulations, job.footprint
    flip = inputs.noise_kind == "signflip"
    if flip and (count := int((footprint.scanset_weights > 0).sum())) < FEW_SCANSETS:
        log.warning("noise: sign flips of only %d scansets leave much of the sky in the noise estimate", count)
    natural = white_depth(footprint.coverage)
    depth = natural if flip else inputs.noise_depth or natural
    log.info("noise: %s, where the weights give a white depth of %.4g nK deg", "sign flips" if flip else "model", depth)

    def simulate(indices: dict[str, list[int]], label: str) -> dict[str, Array]:
        if flip:
            feed = signflip_feed(footprint.scanset_weights, table.seed, indices["noise"])
        else:
            by_direction = header["settings"]["deproject_by_direction"]
            feed = noise_feed(inputs.noise_spectrum, depth / natural, table.seed, indices["noise"], by_direction)
        return _map_pass(job, "noise", {"noise": feed}, indices, label, data=flip)

    _ensemble(job, "noise", path, header | {"depth_nk_deg": depth}, {"noise": table.count}, simulate)


def _make_leakage(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    """The first scalar sky with no filter, and what each filter alone adds to that map."""
    filters = job.config.filters.filters
    feed = sky_feed(
        sky_model(job), "scalar", [0], job.footprint.region, job.comm, header["settings"]["deproject_by_direction"]
    )
    feeds = {"apodization": (bare := replace(feed, sum=None, poly=False, ground=False, deproject=False))}
    feeds |= {"polynomial": replace(bare, poly=True)} if filters.poly_order is not None else {}
    feeds |= {"ground": replace(bare, ground=True)} if filters.ground else {}
    feeds |= {"deprojection": replace(bare, deproject=True)} if filters.deproject else {}
    maps = _map_pass(job, "leakage", feeds, None, "leakage")
    own, arrays = job.plain_coverage.stored()
    for name, values in maps.items():
        arrays[f"maps/{name}"] = (values - (name != "apodization") * maps["apodization"])[:, :, 0]
    save_arrays(path, "leakage", job.comm, header | own | {"causes": list(maps)}, arrays)
    job.checkpoint("leakage").discard(job.comm)


def realisations(job: "Pipeline", product: Product, name: str) -> Iterator[Array]:
    """Collective: a set's apodized compact maps, in batches."""
    for part in batches(len(product.shapes[name]), 64):
        with together(job.comm):
            maps = np.stack([product.block(name, index) for index in range(part.start, part.stop)], axis=2)
        yield job.coverage.apodize(maps)


SIMULATIONS = Stage("simulations", lambda job: ["footprint"], _simulations_settings, _make_simulations)
MATRIX_SIMULATIONS = Stage(
    "matrix_simulations",
    lambda job: ["obsmat"],
    lambda job: _sky_settings(job) | {"obsmat": job.key("obsmat"), "counts": sky_counts(job)},
    _make_matrix_simulations,
)
NOISE = Stage("noise", lambda job: ["footprint"], _noise_settings, _make_noise)
LEAKAGE = Stage(
    "leakage", lambda job: ["footprint"], lambda job: _path_settings(job) | _sky_settings(job), _make_leakage
)
