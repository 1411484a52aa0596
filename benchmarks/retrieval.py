"""Phase retrieval at the size of Álvarez López et al. 2024, against SciPy's least squares."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.optimize

import uavlab
from uavlab.campaign.enclosures import Aperture
from uavlab.geometry.dipoles import wavenumber_of
from uavlab.methods.aperture_bases import Pixels
from uavlab.methods.retrieval import AmplitudeFit
from uavlab.reporting import no_progress
from uavlab.samples.averaging import ProbePoses
from uavlab.samples.dataset import probes_of
from uavlab.sources.operator import Operator

from .measuring import Row, timed

_SAMPLES, _SIDE = 13_124, 32
_MOST_EVALUATIONS = 40


def phaseless(scratch: Path) -> Iterator[Row]:
    """Both get one matrix, and start from a uniform aperture. SciPy stops once it is within 0.1 dB of uavlab."""
    recipe = {"setup": "phaseless", "diameter_m": 0.7, "distance_m": 3.4, "size_m": 3.2, "defocus_deg": 40}
    campaign = uavlab.load_campaign(uavlab.simulate(scratch / "dish", recipe))
    samples, wavenumber = uavlab.read_samples(campaign), wavenumber_of(4.65e9)
    samples = samples.isel(sample=np.linspace(0, samples.sizes["sample"] - 1, _SAMPLES).astype(int))
    aperture = Aperture(centre_m=(0, 0, 3), normal=(0, 1, 0), radius_m=(_SIDE - 1) / 2 * np.pi / wavenumber)
    basis = Pixels.over(aperture, np.pi / wavenumber, square=True).basis.subset(slice(0, None, 2))
    matrix = Operator(basis, ProbePoses.of(samples), probes_of(samples, campaign), wavenumber, False, "double").matrix()
    amplitudes = np.abs(samples["value"].values[:, 0]).astype(float)
    start = (np.linalg.norm(basis.points - [0, 0, 3], axis=1) < 0.35) + 0j
    amplitudes /= np.linalg.norm(amplitudes)
    matrix /= np.linalg.norm(matrix @ start)

    def misfit_db(coefficients: np.ndarray) -> float:
        return float(20 * np.log10(np.linalg.norm(np.abs(matrix @ coefficients) - amplitudes)))

    def ours() -> np.ndarray:
        fit = AmplitudeFit.of(matrix)
        found = fit.reflections(fit.coordinates(start[:, None]), amplitudes, 250, no_progress)[0][:, 0]
        return fit.coefficients(fit.levenberg_marquardt(found, amplitudes, 1e-5, 40)[0])

    def jacobian(parts: np.ndarray) -> np.ndarray:
        return (matrix.conj() * np.exp(1j * np.angle(matrix @ parts.view(complex)))[:, None]).view(float)

    def stop_when_as_good(parts: np.ndarray) -> None:
        if misfit_db(parts.view(complex)) <= misfit_db(found) + 0.1:
            raise StopIteration

    seconds, found = timed(ours, 2)
    their_s, theirs = timed(
        lambda: scipy.optimize.least_squares(
            lambda parts: np.abs(matrix @ parts.view(complex)) - amplitudes,
            start.view(float),
            jacobian,
            max_nfev=_MOST_EVALUATIONS,
            callback=stop_when_as_good,
        )
    )
    ours_db, their_db, ratio = misfit_db(found), misfit_db(theirs.x.view(complex)), their_s / seconds
    baseline = f"`least_squares`: {their_s:.0f} s, {theirs.nfev} evaluations, {their_db:.1f} dB"
    met = ratio >= 10 and ours_db <= their_db + 0.1
    yield Row(
        "Phaseless, {:,} × {:,}".format(*matrix.shape),
        f"{seconds:.1f} s",
        baseline,
        f"{ratio:.0f} ×",
        f"misfit {ours_db:.1f} dB",
        "10 ×, as low a misfit",
        met,
    )
