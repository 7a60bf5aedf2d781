"""Estimates a day's true maximum from a few samples of it."""

import math

from heatcast.arrays import ArrayOrTensor, library_of

FEWEST_SAMPLES = 3  # that fix the size and the hour of a daily wave
# The sun heats by day alone, so the afternoon is sharper than a sine wave. Over land the half-daily wave is about
# a fifth of the daily one, and peaks with it.
_HALF_DAILY_SHARE = 0.2


def missed_by_sampling(samples: ArrayOrTensor) -> ArrayOrTensor:
    """How far the true maximum lies above the highest of (sample, ...), which are evenly spaced over 24 hours.

    The samples give the amplitude A of the daily wave, and the angle d between its crest and the nearest sample.
    The day's curve there is lower than at its crest by A (1 - cos d) + 0.2 A (1 - cos 2d).
    """
    library, count = library_of(samples), len(samples)
    if count < FEWEST_SAMPLES:
        return library.zeros_like(samples[0])
    angles = [2 * math.pi * number / count for number in range(count)]
    changes = [(angle, sample - samples[0]) for angle, sample in zip(angles[1:], samples[1:], strict=True)]
    cosine_part = sum(2 / count * math.cos(angle) * change for angle, change in changes)
    sine_part = sum(2 / count * math.sin(angle) * change for angle, change in changes)
    amplitude = library.sqrt(cosine_part * cosine_part + sine_part * sine_part)

    wave_at_nearest = cosine_part
    for angle in angles[1:]:
        wave = math.cos(angle) * cosine_part + math.sin(angle) * sine_part
        wave_at_nearest = library.maximum(wave_at_nearest, wave)
    cos_d = wave_at_nearest / (amplitude + 1e-12)
    return amplitude * (1 - cos_d + 2 * _HALF_DAILY_SHARE * (1 - cos_d * cos_d))


def estimated_peak(samples: ArrayOrTensor) -> ArrayOrTensor:
    return library_of(samples).amax(samples, axis=0) + missed_by_sampling(samples)
