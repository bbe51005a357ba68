"""Runs under the Python that has NaMaster, Cobaya and pixell, without bkpure.

namaster IN.npz OUT.npy      decoupled pure-B BB band powers of unapodized maps under a mask
cobaya DATASET IN.npz OUT.npy    the log-likelihood of each set of theory spectra
camb OUT                     CAMB's own tables, OUT_lensed.dat, OUT_unlensed.dat and OUT_tensor.dat
pixell MAP.fits OUT.npz      a map's values and the coordinates of its pixels
"""

import sys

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
    {"namaster": namaster, "cobaya": cobaya, "camb": camb, "pixell": pixell}[sys.argv[1]](*sys.argv[2:])
