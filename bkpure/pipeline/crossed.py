"""Cross-spectra between runs: the bundles of one, or the channels of a joint analysis and their bundles."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from ..errors import InputError
from ..io.product import Product
from ..observation.splits import Splits
from ..parallel.resources import Cost
from ..runner.notes import repeat
from ..runner.runner import Runner
from ..runner.stage import Given, Job, Stage
from ..simulations.channels import ChannelSkies
from ..simulations.noise import white_depth
from .run import Run
from .stages.cross import CrossStage, PartReads

SEED_STEP = 1_000_003
"""Between the seeds of bundles and of channels, so that none shares its simulated noise with another."""


def _bundle(whole: Run, number: int) -> Run:
    config = whole.config
    config = replace(
        config,
        output=config.output / "bundles" / str(number + 1),
        simulations=replace(config.simulations, seed=config.simulations.seed + SEED_STEP**2 * (number + 1)),
        spectra=replace(config.spectra, bundles=1),
        splits=Splits(),
    )

    def shallower() -> float:
        own, full = (white_depth(each.wiring.first_pass.coverage) for each in (run, whole))
        return float(f"{own / full:.5g}")

    share = replace(whole.inputs.share, whole=whole.inputs, bundle=number, depth_factor=shallower)
    run = Run(config, whole.described | {"bundle": number + 1}, whole.comm, whole.control, share)
    return run


def _reads(run: Run) -> PartReads:
    wiring, maps = run.wiring, () if run.inputs.has_data else run.config.spectra.maps[:1]
    if maps and maps[0].noise is None:
        raise InputError(
            f"{maps[0].file}: spectra.maps: its noise is not known, and the likelihood would take it for sky; set its "
            'noise to "configured", to its noise maps, or to "none"'
        )
    wiring.check_noise_of_maps()
    noise_maps = wiring.noise_maps[0] if maps else []
    return PartReads(
        measurement=wiring.measurement,
        recorded=wiring.recorded,
        maps=Given(lambda: maps, lambda: [[each, isinstance(each.noise, str) and each.noise] for each in maps]),
        noise_maps=Given(lambda: noise_maps, lambda: noise_maps),
        lmax=run.inputs.window_lmax,
        sky=run.config.simulation_kind,
        matrix=wiring.matrix,
        window=wiring.sampling_window,
    )


def _require_room(parts: Sequence[Run]) -> None:
    """The windows need every part's R and estimators at once."""
    machine = parts[0].machine()
    sizes = [part.sizes() for part in parts]
    memory = sum(each.cross_bytes(machine, len(parts)) for each in sizes)
    if (needed := machine.node_bytes(Cost(memory))) > machine.memory:  # type: ignore[arg-type]
        raise InputError(
            f"memory: cross_spectra needs {needed / 1e9:.3g} GB on a node with {machine.per_node} rank(s), and "
            f"{machine.limit} allows {machine.memory / 1e9:.3g} GB; use more nodes, fewer spectra.bundles, or a "
            "coarser purifier.basis_deg"
        )


def cross_spectra(channels: Sequence[Run], runner: Runner, skies: Given[ChannelSkies]) -> Product:
    """Collective: the product cross_spectra.h5 in the runner's folder, after whatever it needs in the parts' own."""
    n_bundle = channels[0].config.spectra.bundles
    with ExitStack() as stack, runner.noting():
        parts = list(channels)
        if n_bundle > 1:
            parts = [stack.enter_context(_bundle(whole, number)) for whole in channels for number in range(n_bundle)]
        reads = [_reads(part) for part in parts]

        def prepare(stages: list[Stage]) -> list[Stage]:
            _require_room(parts)
            for part, own in zip(parts, reads, strict=True):
                part.build_stages(lambda own=own: list(own.stages()))  # type: ignore[misc]
                for warning in part.runner.warnings(own.stages()):
                    repeat(warning)
            return stages

        def opened() -> list[tuple[PartReads, Job]]:
            jobs = [Job(part.config.output, {}, part.comm, part.control, part.runner.product) for part in parts]
            return list(zip(reads, jobs, strict=True))

        stage = CrossStage(
            parts=Given(opened, lambda: [part.runner.declared(own) for part, own in zip(parts, reads, strict=True)]),
            n_bundle=n_bundle,
            estimator="optimal" if all(part.config.spectra.optimal for part in parts) else "matrix",
            skies=skies,
            count=min(part.config.simulations.count for part in parts),
            tensor=Given(lambda: channels[0].inputs.spectra["tensor"]),
        )
        runner.build([stage], prepare)
        return runner.product(stage)
