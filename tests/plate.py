"""A large sparse system in two space dimensions."""

import numpy as np
from scipy import sparse

from pdlyap import DelaySystem


def heat_plate(k, gain=2.0, tau=0.1):
    """The heat equation on the unit square, in k×k cells, with delayed boundary feedback.

    The top is held at zero and the other sides are insulated, except that the heat flux
    u(t) − gain·z(t − τ) enters through the lower half of the left side. z is the mean temperature
    of the bottom side, and the output is the mean temperature of the right half of the plate.
    """
    insulated = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(k, k), format="lil")
    insulated[0, 0] = insulated[-1, -1] = -1
    cooled = insulated.copy()
    cooled[-1, -1] = -3
    A0 = k**2 * sparse.kronsum(insulated, cooled)
    column, row = (index.ravel() for index in np.meshgrid(np.arange(k), np.arange(k)))
    heater = k * ((column == 0) & (row < k / 2))
    sensor = (row == 0) / k
    A1 = -gain * sparse.csr_array(heater[:, None]) @ sparse.csr_array(sensor[None, :])
    right_half = column >= k // 2
    return DelaySystem(A0, A1, tau, B=heater, C=right_half / right_half.sum())
