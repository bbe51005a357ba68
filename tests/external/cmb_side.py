"""Runs under the Python that has NaMaster, Cobaya and pixell, without bkpure.

namaster IN.npz OUT.npy      decoupled pure-B BB band powers of unapodized maps under a mask
cobaya DATASET IN.npz OUT.npy    the log-likelihood of each set of theory spectra
bicep_keck DATASET IN.npz OUT.npy    the best r, dust and synchrotron, its chi-square, and that at two other r
bbpower CELLS.fits LENSED TOTAL OUT.npy    BBPower's best r and dust, with $BBPOWER_PATH as the path of its modules
sacc_file IN.fits OUT.npz    what the newest sacc reads
resave IN.fits OUT.fits      the same file in the layout of the newest sacc
camb OUT                     CAMB's own tables, OUT_lensed.dat, OUT_unlensed.dat and OUT_tensor.dat
pixell MAP.fits OUT.npz      a map's values and the coordinates of its pixels
"""

import os
import sys
from pathlib import Path

import numpy as np


def namaster(source, target):
    import pymaster

    given = np.load(source)
    bins = given["bins"].astype(int)
    lmax = int(given["lmax"])
    edges = np.unique([2, *bins, *range(bins[-1], lmax, 15), lmax + 1])
    binning, workspace, powers = pymaster.NmtBin.from_edges(edges[:-1], edges[1:], is_Dell=True), None, []
    mask, taper, options = given["mask"], float(given["taper"]), {"n_iter": 1}
    if "geometry" in given:
        from pixell import enmap

        options = {"wcs": enmap.read_map_geometry(str(given["geometry"]))[1], "n_iter": 0}
        if taper:
            mask = np.asarray(enmap.apod_mask(enmap.enmap(mask > 0, options["wcs"]), np.radians(taper)))
    elif taper:
        mask = pymaster.mask_apodization((mask > 0) * 1.0, taper, "C2")
    for maps in given["maps"]:
        field = pymaster.NmtField(mask, maps, purify_b=True, lmax=lmax, lmax_mask=lmax, **options)
        workspace = workspace or pymaster.NmtWorkspace.from_fields(field, field, binning)
        powers.append(workspace.decouple_cell(pymaster.compute_coupled_cell(field, field))[3, 1 : len(bins)])
    np.save(target, powers)


def cobaya(dataset, source, target):
    from cobaya.likelihoods.base_classes import CMBlikes

    likelihood, given = CMBlikes({"dataset_file": dataset, "dataset_params": {}}), np.load(source)
    np.save(target, [likelihood.log_likelihood({"ee": given["ee"], "bb": bb}) for bb in given["bb"]])


def bicep_keck(dataset, source, target):
    from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018
    from scipy.optimize import minimize

    given = np.load(source)
    settings = {"maps_use": " ".join(given["maps"]), "use_min": 1, "use_max": int(given["bins"])}
    # It refuses to start until its folder for the published data holds something, though it reads none of them here.
    packages = Path(dataset).with_name("packages")
    Path(bicep_keck_2018.get_path(str(packages)), "unused").mkdir(parents=True, exist_ok=True)
    likelihood = bicep_keck_2018({"dataset_file": dataset, "dataset_params": settings}, packages_path=str(packages))
    fixed = {name: value for name, value in likelihood.params.items() if isinstance(value, int | float)}
    fixed |= {"BBalphadust": -0.42, "BBbetadust": 1.59, "BBalphasync": -0.6, "BBbetasync": -3.1, "BBdustsynccorr": 0}

    def chi2(r, dust, sync):
        spectra = {"ee": given["ee"], "bb": given["lensing"] + r * given["tensor"]}
        return -2 * likelihood.log_likelihood(spectra, **fixed, BBdust=abs(dust), BBsync=abs(sync))

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-5, "fatol": 1e-5}}
    best = minimize(lambda x: chi2(*x), [0.05, 5, 1], **options)
    ends = [minimize(lambda x, r=r: chi2(r, *x), best.x[1:], **options).fun - best.fun for r in given["interval"]]
    np.save(target, [*best.x, best.fun, *ends])


def bbpower(cells, lensed, total, target):
    """`lensed` and `total` are tables of D_l for r = 0 and r = 1."""
    sys.path[:0] = os.environ["BBPOWER_PATH"].split(os.pathsep)
    import yaml
    from bbpower.compsep import BBCompSep
    from scipy.optimize import minimize

    def fixed(**values):
        return {f"{name}_d": [name, "fixed", [value]] for name, value in values.items()}

    files = {f"cells_{role}": cells.replace(".fits", f"_{role}.fits") for role in ("noise", "fiducial")}
    dust = {"name": "Dust", "sed": "Dust", "cl": {"BB": "ClPowerLaw"}}
    dust["sed_parameters"] = fixed(beta_d=1.59, temp=19.6, nu0=353.0)
    dust["cl_parameters"] = {"BB": fixed(alpha=-0.42, ell0=80.0)}
    if Path(cells).stem == "single":
        dust["cl_parameters"]["BB"] |= fixed(amp=0.0)
    else:
        dust["cl_parameters"]["BB"]["amp_d"] = ["amp", "tophat", [0.0, 5.0, 100.0]]
    cmb = {"r_tensor": ["r_tensor", "tophat", [0.0, 0.01, 1.0]], "A_lens": ["A_lens", "fixed", [1.0]]}
    config = {"likelihood_type": "h&l", "pol_channels": ["B"], "l_min": 2, "l_max": 1000}
    config |= {"cmb_model": {"cmb_templates": [lensed, total], "params": cmb}, "fg_model": {"component_1": dust}}
    path = Path(target).with_name("config.yml")
    path.write_text(yaml.safe_dump({"global": {}, "BBCompSep": config}))
    files |= {"cells_coadded": cells, "cells_coadded_cov": cells, "config": str(path)}
    stage = BBCompSep(files | {"output_dir": None, "config_copy": None} | dict.fromkeys(BBCompSep.config_options))
    stage.setup_compsep()
    # Its own minimiser strays to where the likelihood is not a number.
    found = minimize(lambda x: -stage.lnprob(x), stage.params.p0, method="Nelder-Mead", options={"xatol": 1e-6})
    best = dict(zip(stage.params.p_free_names, found.x, strict=True))
    np.save(target, [best["r_tensor"], best.get("amp_d", 0.0)])


def resave(source, target):
    import sacc

    sacc.Sacc.load_fits(source).save_fits(target)


def sacc_file(source, target):
    import sacc

    file = sacc.Sacc.load_fits(source)
    np.savez(target, mean=file.mean, covariance=file.covariance.dense, tracers=sorted(file.tracers))


def camb(root):
    import camb

    settings = camb.set_params(H0=67.5, ombh2=0.022, omch2=0.122, tau=0.06, As=2.1e-9, ns=0.965, r=1, nt=0, lmax=1500)
    settings.WantTensors = True
    spectra = camb.get_results(settings).get_cmb_power_spectra(lmax=600, CMB_unit="muK")
    for name, key in (("lensed", "lensed_scalar"), ("unlensed", "unlensed_scalar"), ("tensor", "tensor")):
        camb.results.save_cmb_power_array(f"{root}_{name}.dat", spectra[key], "TT EE BB TE", lmin=2)


def pixell(source, target):
    from pixell import enmap

    image = enmap.read_map(source)
    np.savez(target, values=np.asarray(image), where=np.asarray(image.posmap()))


if __name__ == "__main__":
    actions = (namaster, cobaya, bicep_keck, bbpower, sacc_file, resave, camb, pixell)
    {action.__name__: action for action in actions}[sys.argv[1]](*sys.argv[2:])
