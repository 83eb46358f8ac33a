"""ChaCha20 under keys that are each used once. Only this file needs the package `cryptography`.

A receiver's key is never used directly. HKDF-SHA256 derives one from it for each purpose and each nonce, so
ChaCha20's own nonce can be zero, and ours can be long enough to be drawn at random.
"""

import hashlib
import itertools
import os
import struct
import sys
import time

from ..errors import RunError

NONCE_BYTES = 16
_KEY_BYTES = 32
_TAG_BYTES = 16
# What `seal` adds to the length of a message.
SEAL_BYTES = NONCE_BYTES + _TAG_BYTES
# The stream cipher takes its block counter with its nonce.
_ZERO_COUNTER_AND_NONCE = bytes(16)
_ZERO_NONCE = bytes(12)

_nonces_drawn = itertools.count()


def require_cipher() -> None:
    """Raise an error that names the package, if it is missing. Nothing imports it before it is needed."""
    try:
        import cryptography.hazmat.primitives.ciphers.aead  # noqa: F401
    except ImportError as error:
        raise RunError(
            f"[frame] version = 2 needs the package cryptography, which {sys.executable} cannot import: "
            "install it with `apt-get install python3-cryptography` or `pip install cryptography`"
        ) from error


def fresh_nonce() -> bytes:
    """128 bits that do not come again, with no state on disk that a backup or a clone could repeat.

    They are a hash of the kernel's random source, both clocks and a count. A clock that is set back leaves
    the first fresh, and clones of a machine whose random source was not reseeded still read other clocks.
    """
    moment = struct.pack(">3q", time.time_ns(), time.monotonic_ns(), next(_nonces_drawn))
    return hashlib.sha256(os.urandom(_KEY_BYTES) + moment).digest()[:NONCE_BYTES]


def keystream(key: bytes, purpose: bytes, nonce: bytes, size: int) -> bytes:
    """Bytes that only those who know the key can tell from random ones."""
    require_cipher()
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

    chacha = algorithms.ChaCha20(_derive(key, purpose, nonce), _ZERO_COUNTER_AND_NONCE)
    return Cipher(chacha, mode=None).encryptor().update(bytes(size))


def seal(key: bytes, purpose: bytes, content: bytes) -> bytes:
    """A fresh nonce, and the content encrypted and authenticated by ChaCha20-Poly1305."""
    require_cipher()
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    nonce = fresh_nonce()
    return nonce + ChaCha20Poly1305(_derive(key, purpose, nonce)).encrypt(_ZERO_NONCE, content, None)


def unseal(key: bytes, purpose: bytes, sealed: bytes) -> bytes | None:
    """The content, or None if it was sealed under another key or for another purpose, or was changed."""
    require_cipher()
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    cipher = ChaCha20Poly1305(_derive(key, purpose, sealed[:NONCE_BYTES]))
    try:
        return cipher.decrypt(_ZERO_NONCE, sealed[NONCE_BYTES:], None)
    except InvalidTag:
        return None


def _derive(key: bytes, purpose: bytes, nonce: bytes) -> bytes:
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(SHA256(), _KEY_BYTES, salt=None, info=purpose + nonce).derive(key)
