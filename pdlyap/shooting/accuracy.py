"""How exactly the next action must be computed."""

import numpy as np

from pdlyap.matrices import EPS

_LOOSEST = 1e-3


class Accuracy:
    """The ODE's tolerance, and the precision of the series and the preconditioner.

    A relaxation lasts for one action, so that a true residual or a solution is never formed loosely.
    """

    def __init__(self) -> None:
        self.aim(EPS)

    def aim(self, epsilon: float) -> None:
        """Set the tolerance of a solve."""
        self._epsilon = max(epsilon, EPS)
        self.tighten()

    def tighten(self) -> None:
        self.tolerance = self._epsilon
        self.dtype: type = np.float64

    def relax(self, reduction: float, dtype: type) -> None:
        """Inexact GMRES: the tolerance grows as the residual falls."""
        self.tolerance = min(self._epsilon / max(reduction, EPS), _LOOSEST)
        self.dtype = dtype
