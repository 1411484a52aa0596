"""How honest a result's error bars are, against a true far field in the same directions."""

import numpy as np


def honesty(result, truth):
    """The share of the true errors that lie within two sigma, and the RMS of the sigmas over theirs in dB.

    One complex constant for each port is set aside, and each port counts against its own peak.
    """
    got, want = (np.stack([each["e_theta"].values, each["e_phi"].values], -1) for each in (result, truth))
    sigmas = np.stack([result["e_theta_sigma"].values, result["e_phi_sigma"].values], -1)
    constants = np.sum(want.conj() * got, axis=(1, 2)) / np.sum(np.abs(want) ** 2, axis=(1, 2))
    peaks = np.abs(got).max(axis=(1, 2), keepdims=True)
    errors, sigmas = np.abs(got - constants[:, None, None] * want) / peaks, sigmas / peaks
    return np.mean(errors <= 2 * sigmas), 10 * np.log10(np.mean(sigmas**2) / np.mean(errors**2))
