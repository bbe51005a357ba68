"""A filter step, a purifier and an estimator added from outside the package: tests/toy_parts.py."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import bkpure
import toy_parts
from bkpure.filters.fits import Ground, Polynomial
from bkpure.io.product import save_arrays
from bkpure.parallel.progress import Control
from bkpure.runner.runner import Runner
from bkpure.runner.stage import Stage
from support import GRID, SKY, call, close, dense, mpirun, ragged_scansets, record, sky_alm, write_config

TOYS = {
    "plugins": ["toy_parts"],
    "filters": {"chain": [{"kind": "poly", "order": 1}, {"kind": "echo", "strength": 0.3}, "ground"]},
    "purifier": {"method": "dense", "softness": 0.02},
    "spectra": {"estimators": [{"kind": "scaled", "factor": 3.0}]},
}


def observation(filters, steady=False):
    survey = bkpure.Survey.of(record(ragged_scansets(3, steady=steady), SKY))
    return bkpure.Observation(survey, GRID, filters, nside=8, template=sky_alm(0)[0])


@pytest.mark.mpi
@pytest.mark.parametrize("steady", [False, True])
def test_r_equals_the_map_for_any_chain(comm, steady):
    chain = (toy_parts.Echo(0.4), Polynomial(2, streams=("T",)), Ground(5.0), toy_parts.Echo(-0.2, streams=("Q", "U")))
    seen = observation(bkpure.Filters(deproject=("gain", "x"), chain=chain), steady)
    close(bkpure.build_matrix(seen, comm).observe(SKY), bkpure.make_map(seen, comm))


@pytest.mark.mpi
def test_the_general_kernel_equals_the_fused_one(comm):
    chain = (Polynomial(3), toy_parts.Echo(0.0), Ground())
    close(*(dense(bkpure.build_matrix(observation(f), comm)) for f in (bkpure.Filters(chain=chain), bkpure.Filters())))


@dataclass(frozen=True)
class Clipping(toy_parts.Echo):
    def apply(self, data, timeline):
        return np.clip(data, -1, 1)


@dataclass(frozen=True)
class Lopsided(toy_parts.Echo):
    transpose = toy_parts.Echo.apply


@pytest.mark.mpi
@pytest.mark.parametrize(("step", "message"), [(Clipping(), "not linear"), (Lopsided(), "transpose")])
def test_a_step_that_no_matrix_describes_is_refused(comm, step, message):
    with pytest.raises(bkpure.InputError, match=message):
        bkpure.build_matrix(observation(bkpure.Filters(chain=(step,))), comm)


def test_all_three_through_a_configuration(tmp_path, comm):
    config = write_config(tmp_path, **TOYS)
    mpirun(2, "run", config, PYTHONPATH=str(Path(__file__).parents[1]))
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["purifier"]["method"] == "dense"
    assert summary["r_limit"]["scaled"] == pytest.approx(summary["r_limit"]["normal"])
    with bkpure.Pipeline(config, comm) as job:
        results, purifier, matrix = job.results(), job.load_purifier(), job.load_matrix()
    close(results.raw["scalar"]["scaled"][:, 2], 9 * results.raw["scalar"]["normal"][:, 2])
    close(results.corrected("tensor", "scaled"), results.corrected("tensor", "normal"))
    assert "leakage by echo" in results.raw
    covariances = (bkpure.observed_covariance(matrix, s) for s in bkpure.red_spectra(bkpure.gaussian_beam(300, 60)))
    identity = np.eye(matrix.coverage.n_observed)
    close(purifier.project(identity), bkpure.resolvent_purifier(matrix.coverage, *covariances, 0.02).project(identity))
    changes = {
        "obsmat": {"filters": {"chain": ["echo"]}},
        "purifier": {"purifier": {"method": "dense", "softness": 0.03}},
        "windows": {"spectra": {"estimators": ["scaled"]}},
    }
    for stage, change in changes.items():
        with bkpure.Pipeline(write_config(tmp_path, **TOYS | change), comm) as job:
            assert next(name for name in job.closure("spectra", pending=True) if name != "footprint") == stage


def test_the_plan_uses_a_parts_own_cost_and_a_plugin_may_be_a_file(tmp_path):
    source = Path(toy_parts.__file__).read_text().replace("32.0 * size.order**2", "1e15")
    for kind in ("echo", "dense", "scaled"):
        source = source.replace(f'kind = "{kind}"', f'kind = "huge {kind}"')
    (tmp_path / "huge.py").write_text(source)
    config = write_config(tmp_path, plugins=["huge.py"], purifier={"method": "huge dense"})
    assert "memory: purifier needs" in call("plan", config, status=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"purifier": {"method": "dense", "softnes": 1}},
            "purifier.softnes: unknown key; did you mean purifier.softness",
        ),
        ({"purifier": {"method": "magic"}}, "purifier.method: 'magic' should be"),
        ({"filters": {"chain": [{"kind": "echo", "strength": "a"}]}}, "filters.chain.strength: 'a' should be a number"),
        ({"filters": {"chain": ["echo"], "poly_order": 2}}, "filters.chain takes its place"),
        ({"plugins": ["absent.py"]}, "plugins: absent.py: cannot be imported"),
    ],
)
def test_a_parts_keys_are_checked(tmp_path, changes, message):
    assert message in call("plan", write_config(tmp_path, **{"plugins": ["toy_parts"]} | changes), status=2)


@dataclass(frozen=True)
class Number(Stage):
    name = "number"
    value: float

    def make(self, job):
        save_arrays(job.path, self.name, job.comm, job.header, {"value": self.value})


@dataclass(frozen=True)
class Square(Stage):
    name = "square"
    number: Number

    def make(self, job):
        save_arrays(job.path, self.name, job.comm, job.header, {"value": job.product(self.number).arrays["value"] ** 2})


@pytest.mark.mpi
def test_the_runner_follows_declarations_and_versions(comm, folder, monkeypatch):
    def built(stage):
        runner = Runner(folder, comm, Control(), {})
        pending = [each.name for each in runner.closure([stage], pending=True)]
        value = runner.product(stage).arrays["value"]
        runner.workspace.unlock()
        return pending, value

    assert built(Square(Number(3))) == (["number", "square"], 9)
    assert built(Square(Number(3))) == ([], 9)
    monkeypatch.setattr(Square, "version", 2)
    assert built(Square(Number(3))) == (["square"], 9)
    assert built(Square(Number(4))) == (["number", "square"], 16)
