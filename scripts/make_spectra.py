"""Generate the spectra that bkpure ships, with CAMB:  python scripts/make_spectra.py  (a few seconds)."""

from pathlib import Path

import camb
import numpy as np

LMAX = 2500
PLANCK_2018 = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649, "mnu": 0.06}


def write(name: str, title: str, columns: str, values: np.ndarray) -> None:
    header = (
        f"{title}\nCAMB {camb.__version__}; {PLANCK_2018}\n"
        f"D_l in uK^2; PP is [l(l+1)]^2 C / 2pi; written by scripts/make_spectra.py\nL {columns}"
    )
    rows = np.column_stack([np.arange(LMAX + 1), values[: LMAX + 1]])[2:]
    path = Path(__file__).parents[1] / "bkpure/sky/data" / f"{name}.txt"
    np.savetxt(path, rows, fmt=["%d"] + ["%.5g"] * values.shape[1], header=header)


def main() -> None:
    parameters = camb.set_params(**PLANCK_2018, r=1, nt=0, WantTensors=True, lmax=3000, lens_potential_accuracy=2)
    parameters.max_l_tensor, parameters.max_eta_k_tensor = 2600, 6000
    spectra = camb.get_results(parameters).get_cmb_power_spectra(lmax=LMAX, CMB_unit="muK")
    unlensed = np.column_stack([spectra["unlensed_scalar"], spectra["lens_potential"][:, 0]])
    write("unlensed", "Unlensed scalar LCDM", "TT EE BB TE PP", unlensed)
    write("lensed", "Lensed scalar LCDM", "TT EE BB TE", spectra["lensed_scalar"])
    write("tensor", "Tensors with r = 1 at 0.05/Mpc and n_t = 0", "TT EE BB TE", spectra["tensor"])


if __name__ == "__main__":
    main()
