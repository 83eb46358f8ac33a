"""Gaussian noise that a warden cannot predict. It could subtract artificial noise from a seeded generator."""

import hashlib
import math
import os

import numpy as np

from .arrays import Complex, Real

BYTES_PER_SAMPLE = 8


def secret_noise(*shape: int) -> Complex:
    """CN(0, 1) samples from the kernel's cryptographic source."""
    return gaussian(os.urandom(BYTES_PER_SAMPLE * math.prod(shape)), shape)


def keyed_noise(key: bytes, *shape: int) -> Complex:
    """CN(0, 1) samples that only those who know the key can reproduce, by SHAKE-128."""
    return gaussian(hashlib.shake_128(key).digest(BYTES_PER_SAMPLE * math.prod(shape)), shape)


def gaussian(random_bytes: bytes, shape: tuple[int, ...]) -> Complex:
    """Box and Muller: √(−ln a)·exp(j2πb), for a and b uniform in (0, 1]."""
    a, b = uniform(random_bytes).reshape(2, *shape)
    return np.sqrt(-np.log(a)) * phasors(np.float32(2 * np.pi) * b)


def uniform(random_bytes: bytes) -> Real:
    """In (0, 1], from four bytes each."""
    return (np.frombuffer(random_bytes, "<u4").astype(np.float32) + 1) * np.float32(2.0**-32)


def phasors(radians: Real) -> Complex:
    """exp(j·radians) in single precision, several times faster than numpy's complex exponential."""
    radians = radians.astype(np.float32, copy=False)
    turned = np.empty(radians.shape, np.complex64)
    turned.real, turned.imag = np.cos(radians), np.sin(radians)
    return turned
