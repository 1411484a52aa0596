"""One channel's linear fit, and what is left of its samples to tell of the shared errors."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

OUTLYING = 3.0
"""In standard deviations. A residual beyond this loses weight with its square."""
QUIETEST_DB = -50.0
"""Against a channel's RMS. Below this, the errors of the model itself would be taken for those of the flight."""


@dataclass
class Channel:
    """A port's or a reference's signal as a sum of known fields, with a Gaussian prior on their coefficients.

    Attributes
    ----------
    precision
        The inverse of the coefficients' expected covariance.
    noise, misfit
        The variance that a residual of weight 1 is taken to have, and the measured one against the signal's power.
    trust
        (row,): 1 for a usual residual, less for an outlier, and 0 where the channel has no value.
    freedom
        How many coefficients the data, and not the prior, decide.
    """

    precision: np.ndarray
    noise: float
    trust: np.ndarray
    coefficients: np.ndarray = field(init=False)
    fitted: np.ndarray = field(init=False)
    residual: np.ndarray = field(init=False)
    misfit: float = field(init=False)
    freedom: float = field(init=False)
    _inverse_factor: np.ndarray = field(init=False)

    @classmethod
    def starting(cls, precision: np.ndarray, values: np.ndarray) -> "Channel":
        """Before the first fit, with the noise put 20 dB below the `values`."""
        return cls(precision, 0.01 * float(np.nanmean(np.abs(values) ** 2)), np.isfinite(values) * 1.0)

    def fit(self, fields: np.ndarray, gram: np.ndarray, values: np.ndarray) -> None:
        """Fit `values` (row,) by `fields` (row, function), with the Gram matrix `gram`. All are weighted."""
        doubted = np.flatnonzero(self.trust < 1)
        lost = fields[doubted].astype(complex) * np.sqrt(1 - self.trust[doubted])[:, None]
        damping = self.noise * self.precision
        normal = gram - lost.conj().T @ lost + damping
        normal[np.diag_indices_from(normal)] += 1e-10 * gram.diagonal().real
        factor = scipy.linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
        self._inverse_factor = lapack.ztrtri(factor, lower=1, overwrite_c=1)[0]
        values = np.nan_to_num(values)
        projected = ((self.trust * values).conj() @ fields).conj()
        self.coefficients = self._inverse_factor.conj().T @ (self._inverse_factor @ projected)
        self.fitted = fields @ self.coefficients
        self.residual = np.where(self.trust > 0, values - self.fitted, 0)
        covariance = lapack.zlauum(self._inverse_factor, lower=1)[0]  # the lower triangle of the normal's inverse
        damped = 2 * np.vdot(covariance, damping).real - np.vdot(covariance.diagonal(), damping.diagonal()).real
        self.freedom = max(len(normal) - damped, 1e-3)

    def reweigh(self, shared_freedom: float, quietest_db: float = QUIETEST_DB) -> None:
        """Take the noise and the outliers from the residual. The shared errors have used up `shared_freedom` rows."""
        present, squares = self.trust > 0, np.abs(self.residual) ** 2
        spare = max(1 - (self.freedom + shared_freedom) / present.sum(), 0.1)
        # Errors of pose grow with the signal, so the median alone would make outliers of a whole co-polar flight.
        typical = np.mean(np.minimum(squares, OUTLYING**2 * np.quantile(squares[present], 0.8))[present])
        power = np.mean(np.abs(self.fitted + self.residual)[present] ** 2)
        self.misfit = max(typical / spare / power, 1e-12)
        self.noise = power * max(self.misfit, 10 ** (quietest_db / 10))
        self.trust = present * np.minimum(1, OUTLYING**2 * self.noise / np.maximum(squares, 1e-300))

    def unexplained(self, fields: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """What a fit like this one would leave of other `signals` (row, signal)."""
        projected = ((self.trust[:, None] * signals).conj().T @ fields).conj().T
        return signals - fields @ (self._inverse_factor.conj().T @ (self._inverse_factor @ projected))

    @property
    def prior_misfit(self) -> float:
        """The factor by which the coefficients' variance exceeds the expected one (MacKay's rule)."""
        return float(np.vdot(self.coefficients, self.precision @ self.coefficients).real / self.freedom)

    def gradient(self, jacobian: scipy.sparse.csr_array) -> np.ndarray:
        """This channel's pull on the shared errors. `jacobian` (row, unknown) is the change of the fitted signal."""
        return (jacobian.T @ (2 * self.trust / self.noise * self.residual).conj()).real

    def curvature(
        self, fields: np.ndarray, jacobian: scipy.sparse.csr_array
    ) -> tuple[scipy.sparse.sparray, np.ndarray]:
        """D and B of the Gauss-Newton curvature D - B B'. B is what the channel's own coefficients absorb."""
        weighted = scipy.sparse.csr_array(jacobian.multiply(2 * self.trust[:, None] / self.noise).conj().T)
        absorbed = weighted @ fields @ (np.sqrt(self.noise / 2) * self._inverse_factor.conj().T)
        return (weighted @ jacobian).real, absorbed.view(float)
