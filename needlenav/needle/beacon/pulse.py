"""The pulse's shape: cutting it from waveforms, averaging it, and a guess to start from."""

import numpy as np
from scipy import fft

from needlenav.arrays import Floats, Ints

_HALF_LENGTH_S = 2.5e-6
_FINENESS = 32
_USUAL_HZ = 1.5e6


def half_length(sample_rate_hz: float) -> int:
    """Samples kept on each side of a pulse's centre."""
    return int(np.clip(round(_HALF_LENGTH_S * sample_rate_hz), 12, 250))


def usual_pulse(sample_rate_hz: float) -> Floats:
    """A short symmetric pulse, for use until the real one has been heard."""
    half = half_length(sample_rate_hz)
    cycles = np.arange(-half, half + 1) * min(_USUAL_HZ / sample_rate_hz, 0.25)
    return np.exp(-0.5 * np.square(cycles / 0.4)) * np.cos(2 * np.pi * cycles)


def noise_level(frame: Floats) -> Floats:
    """Each row's standard deviation (E,), which a few pulses do not disturb."""
    size = np.abs(frame)
    # A mean of clipped values, since the median of a coarse digitiser's steps can be zero.
    limit = 3.0 * size.mean(axis=1, keepdims=True)
    return 1.27 * np.minimum(size, limit).mean(axis=1)


def cut(frame: Floats, rows: Ints, centres: Ints, half: int) -> Floats:
    """Snippets (K, 2 half + 1) about samples of the given rows; zero beyond a row's ends."""
    columns = centres[:, None] + np.arange(-half, half + 1)
    inside = (columns >= 0) & (columns < frame.shape[1])
    return frame[rows[:, None], np.where(inside, columns, 0)] * inside


def mean_pulse(snippets: Floats) -> Floats:
    """The common shape of snippets (K, L), with its energy centred and a peak of 1."""
    length = snippets.shape[1]
    spectra = fft.rfft(snippets)
    turns = 2j * np.pi * fft.rfftfreq(length)
    mean = spectra[np.argsort(np.abs(snippets).max(axis=1))[-1 - len(snippets) // 20]]
    for _ in range(2):
        match = fft.irfft(spectra * mean.conj(), _FINENESS * length)
        aligned = spectra * np.exp(np.outer(match.argmax(axis=1) / _FINENESS, turns))
        mean = match.max(axis=1) @ aligned
    mean[0] = 0.0
    power = np.abs(fft.ifft(mean, _FINENESS * length)) ** 2
    power = np.maximum(power - 0.2 * power.max(), 0.0)
    centre = power @ np.arange(len(power)) / power.sum() / _FINENESS
    pulse = fft.irfft(mean * np.exp(turns * (centre - length // 2)), length)
    # Beyond the pulse the mean holds only noise, which would blur the matched filter.
    edge = np.abs(np.linspace(-1.0, 1.0, length))
    pulse *= np.cos(np.pi / 2 * np.clip(2 * edge - 1, 0.0, 1.0)) ** 2
    return pulse / np.abs(pulse).max()


class PulseLearner:
    """Learns the pulse from the first clear ones, for tracking without a trained model."""

    _ENOUGH = 64
    _CLEAR = 5.5

    def __init__(self, sample_rate_hz: float) -> None:
        self._half = half_length(sample_rate_hz)
        self._snippets = np.zeros((0, 2 * self._half + 1))

    def update(self, frame: Floats) -> Floats | None:
        """A better pulse, if this frame gave one."""
        if len(self._snippets) >= self._ENOUGH:
            return None
        size = np.abs(frame)
        rows = np.flatnonzero(size.max(axis=1) > self._CLEAR * noise_level(frame))
        centres = size[rows].argmax(axis=1)
        if len(rows) < 3:  # So few may be spikes.
            return None
        self._snippets = np.concatenate([self._snippets, cut(frame, rows, centres, self._half)])
        return mean_pulse(self._snippets)
