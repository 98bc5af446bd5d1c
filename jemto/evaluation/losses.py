"""Robust losses for fits, with SciPy's names and meanings. This needs only NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jemto.errors import JemtoError, lookup, real

# Each is rho(z) for z = (residual / scale)**2, in jax.numpy or NumPy.
_RHO: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda z, xp: z,
    "huber": lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(xp.maximum(z, 1)) - 1),
    "soft_l1": lambda z, xp: 2 * z / (xp.sqrt(1 + z) + 1),
    "cauchy": lambda z, xp: xp.log1p(z),
    "arctan": lambda z, xp: xp.arctan(z),
}
# Their first and second derivatives, in NumPy.
_DERIVATIVES: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "huber": lambda z: (np.maximum(z, 1) ** -0.5, -0.5 * (z > 1) * np.maximum(z, 1) ** -1.5),
    "soft_l1": lambda z: ((1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "cauchy": lambda z: (1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
_TINY = 1e-12  # Below this z, every loss is the square itself.


@dataclass(frozen=True)
class Loss:
    """A fit's cost is the sum of scale**2 · rho((residual / scale)**2)."""

    name: str
    scale: float

    def rho(self, z: Any, xp: Any) -> Any:
        """Of squared residuals, in units of the scale."""
        return _RHO[self.name](z, xp)

    def derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two of `rho`."""
        return _DERIVATIVES[self.name](z)

    def applied(self, residuals: Any, xp: Any) -> Any:
        """Residuals, real or complex, whose squared moduli sum to the cost."""
        z = xp.maximum(xp.abs(residuals / self.scale) ** 2, _TINY)
        return residuals * xp.sqrt(self.rho(z, xp) / z)


def checked_loss(label: str, name: Any, scale: Any, residuals: bool) -> Loss | None:
    """None for plain squares."""
    name, scale = lookup("loss", name, _RHO), real(f"{label}: loss_scale", scale)
    if scale <= 0:
        raise JemtoError(f"{label}: loss_scale must be above zero, not {scale:g}")
    if name != "linear" and not residuals:
        raise JemtoError(f'{label}: loss="{name}" applies to residuals, so it needs residuals=True')
    return None if name == "linear" else Loss(name, scale)
