"""The paper's section 4, written out with dense matrices. It shares only the template timestreams with bkpure."""

import ducc0
import healpy as hp
import numpy as np
import scipy.linalg

import bkpure
from bkpure.sky.fine import Region
from bkpure.sky.templates import LeakageTemplates


def map_pixels(grid, ra, dec):
    if isinstance(grid, bkpure.HealpixGrid):
        return hp.ang2pix(grid.nside, ra, dec, lonlat=True)
    column = np.floor((ra - grid.ra[0]) % 360 / np.ptp(grid.ra) * grid.shape[1])
    row = np.floor((dec - grid.dec[0]) / np.ptp(grid.dec) * grid.shape[0])
    return np.where((column < grid.shape[1]) & (row >= 0) & (row < grid.shape[0]), row * grid.shape[1] + column, -1)


def filter_matrix(scanset, good, filters):
    """G F on the samples that are in a halfscan and not flagged, and the indices of those samples."""
    times, labels, blocks = [], [], []
    for start, stop in scanset.halfscans:
        az = np.unwrap(scanset.az[start:stop], period=360)
        kept = np.flatnonzero(good[start:stop])
        times += list(start + kept)
        bins = kept if filters.ground_bin_deg is None else np.floor(scanset.az[start + kept] / filters.ground_bin_deg)
        labels += [(az[-1] > az[0], label) for label in bins]
        block = np.eye(len(kept))
        if filters.poly_order is not None and len(kept):
            v = np.vander((az[kept] - az.mean()) / 25, filters.poly_order + 1)
            block -= v @ np.linalg.pinv(v)
        blocks.append(block)
    x = np.array([[a == b for a in labels] for b in labels], float)
    g = np.eye(len(times)) - filters.ground * x / x.sum(axis=1, keepdims=True)
    return g @ scipy.linalg.block_diag(*blocks), np.array(times)


def observation_matrix(scansets, grid, filters, nside, interpolation="nearest", template=None):
    """Unapodized R_TT (n_map, n_sky) and the Q, U blocks (2, n_map, 2, n_sky)."""
    n_map, n_sky = grid.size, 12 * nside**2
    if filters.deproject:
        templates = LeakageTemplates(template, filters.deproject, Region(0, np.pi, np.ones(360, bool)))
    tt, w_plus, w_minus, units = np.zeros((n_map, n_sky)), np.zeros(n_map), np.zeros((n_map, 2, 2)), {}
    for scanset in scansets:
        for index, pair in enumerate(scanset.pairs):
            gf, t = filter_matrix(scanset, scanset.flags[index] == 0, filters)
            ra, dec, psi = scanset.ra[index, t], scanset.dec[index, t], np.radians(scanset.psi[index, t])
            psi_b = psi + np.pi / 2 if scanset.psi_b is None else np.radians(scanset.psi_b[index, t])
            alpha, beta = (np.cos(2 * psi) - np.cos(2 * psi_b)) / 2, (np.sin(2 * psi) - np.sin(2 * psi_b)) / 2
            a = np.zeros((len(t), n_sky))
            if interpolation == "nearest":
                a[np.arange(len(t)), hp.ang2pix(nside, ra, dec, lonlat=True)] = 1
            else:
                pixels, weights = hp.get_interp_weights(nside, ra, dec, lonlat=True)
                np.add.at(a, (np.arange(len(t)), pixels), weights)
            binning = (np.arange(n_map)[:, None] == map_pixels(grid, ra, dec)).astype(float)
            tt += scanset.weight_sum[index] * binning @ gf @ a
            w_plus += scanset.weight_sum[index] * binning.sum(axis=1)
            left = scanset.weight_diff[index] * np.vstack([binning * alpha, binning * beta])
            weight = (left @ np.column_stack([alpha, beta])).reshape(2, n_map, 2).transpose(1, 0, 2)
            w_minus += weight
            terms = [
                left @ gf @ np.hstack([alpha[:, None] * a, beta[:, None] * a]),
                np.r_[weight[:, 0, 0], weight[:, 1, 1]],
            ]
            if filters.deproject:
                terms.append(
                    left @ gf @ templates.timestreams(np.radians(90 - dec), np.radians(ra % 360), np.exp(1j * psi))
                )
            known = units.get((scanset.phase, pair), [0] * len(terms))
            units[scanset.phase, pair] = [old + new for old, new in zip(known, terms, strict=True)]
    total = 0
    for p, w, *fit in units.values():
        if fit:
            shapes = fit[0] / np.linalg.norm(fit[0], axis=0)
            weighted = shapes.T * np.divide(1, w, out=np.zeros_like(w), where=w > 0)
            p = p - shapes @ np.linalg.solve(weighted @ shapes, weighted @ p)
        total = total + p
    low, high = np.linalg.eigvalsh(w_minus).T
    good, inverse = (high > 0) & (low >= 1e-3 * high), np.zeros_like(w_minus)
    inverse[good] = np.linalg.inv(w_minus[good])
    qu = np.einsum("pab,bpcj->apcj", inverse, total.reshape(2, n_map, 2, n_sky))
    return tt / np.where(w_plus > 0, w_plus, 1)[:, None], qu


def exact(alm, spin, theta, phi):
    where = np.column_stack([theta, phi % (2 * np.pi)])
    return ducc0.sht.synthesis_general(alm=alm, spin=spin, lmax=hp.Alm.getlmax(alm.shape[1]), loc=where, epsilon=1e-12)
