"""Places buses on the page by the positions that their net gives."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from opfdist.arrays import Array

_KNOWN = 0.5  # the share of the buses that need a position for the rest to be placed among them
_COUNTRY = 30.0  # degrees; positions that lie within this, and on the globe, are taken for longitude and latitude
_PULL = 1e-9  # towards the centre, for an island in which no bus has a position


def placed(position: Array, near: Array, far: Array) -> Array | None:
    """Return x + iy for each bus, or None if too few have one. A bus without goes to the mean of its neighbours."""
    known = np.isfinite(position)
    if known.mean() < _KNOWN or len(np.unique(position[known])) < 2:
        return None
    x, y = position[known].real, position[known].imag
    if np.abs(x).max() <= 180 and np.abs(y).max() <= 85 and max(np.ptp(x), np.ptp(y)) <= _COUNTRY:
        x = x * np.cos(np.radians(y.mean()))
    centred = np.zeros(len(position), complex)
    centred[known] = x - x.mean() + 1j * (y - y.mean())
    if not known.all():
        ends = (np.append(near, far), np.append(far, near))
        edges = sparse.csr_array((np.ones(2 * len(near)), ends), (len(position),) * 2)[~known]
        balance = sparse.diags_array(edges.sum(axis=1) + _PULL) - edges[:, ~known]
        centred[~known] = spsolve(sparse.csc_array(balance, dtype=complex), edges @ centred)
    return centred
