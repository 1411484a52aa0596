"""Receivers' recordings: values of the tone, spectra, or raw samples to be streamed."""
