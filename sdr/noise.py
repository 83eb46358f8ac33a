"""Gaussian noise that a warden cannot predict. It could subtract a mask from a seeded generator."""

import hashlib
import math
import os

import numpy as np

from .arrays import Complex

BYTES_PER_SAMPLE = 8


def secret_noise(*shape: int) -> Complex:
    """CN(0, 1) samples from the kernel's cryptographic source."""
    return gaussian(os.urandom(BYTES_PER_SAMPLE * math.prod(shape)), shape)


def keyed_noise(key: bytes, *shape: int) -> Complex:
    """CN(0, 1) samples that only those who know the key can reproduce, by SHAKE-128."""
    return gaussian(hashlib.shake_128(key).digest(BYTES_PER_SAMPLE * math.prod(shape)), shape)


def gaussian(random_bytes: bytes, shape: tuple[int, ...]) -> Complex:
    """Box and Muller: √(−ln a)·exp(j2πb), for a and b uniform in (0, 1]."""
    words = np.frombuffer(random_bytes, "<u4").reshape(2, *shape)
    uniform = (words.astype(np.float32) + 1) * np.float32(2.0**-32)
    size = np.sqrt(-np.log(uniform[0]))
    angle = np.float32(2 * np.pi) * uniform[1]
    samples = np.empty(shape, np.complex64)
    samples.real = size * np.cos(angle)
    samples.imag = size * np.sin(angle)
    return samples
