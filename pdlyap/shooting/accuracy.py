"""How exactly the next action must be computed."""

import numpy as np

from pdlyap.matrices import EPS

_LOOSEST = 1e-3


class Accuracy:
    """The ODE's tolerance, and the precision of the series and the preconditioner."""

    def __init__(self) -> None:
        self.aim(EPS, np.float64)

    def aim(self, epsilon: float, dtype: type) -> None:
        """Set both for a solve."""
        self.tolerance = self._epsilon = max(epsilon, EPS)
        self.dtype = dtype

    def relax(self, reduction: float) -> None:
        """Inexact GMRES: the tolerance grows as the residual falls."""
        self.tolerance = min(self._epsilon / max(reduction, EPS), _LOOSEST)

    def tighten(self) -> None:
        """End a relaxation. Each lasts one action, so no true residual is formed loosely."""
        self.tolerance = self._epsilon
