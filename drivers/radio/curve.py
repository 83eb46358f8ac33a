"""CURVE keys. The daemon is the server on both sockets and admits one radio's key."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from ...model import InputError
from ...protocol.text import read_text
from .settings import LinkSettings

_MAX_FILE_BYTES = 2**16
_Z85_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


@dataclass(frozen=True)
class Keys:
    """The daemon's secret key and the radio's public key, in Z85."""

    secret: bytes = field(repr=False)
    radio: bytes

    def callback(self, _domain: str, key: bytes) -> bool:
        """pyzmq's authenticator asks this of each peer."""
        return key == self.radio


def load_keys(settings: LinkSettings) -> Keys | None:
    """Read the keys that the settings name, if any, or raise an InputError."""
    if settings.secret_key is None or settings.radio_key is None:
        return None
    return Keys(read_key(settings.secret_key, "secret"), read_key(settings.radio_key, "public"))


def read_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key of a ZeroMQ certificate file."""
    text = read_text(path, _MAX_FILE_BYTES, fallback="latin-1")
    match = re.search(rf"""^[ \t]*{kind}-key[ \t]*=[ \t]*["']?({_Z85_KEY})["']?\s*$""", text, re.MULTILINE)
    if match is None or not _is_key(match[1]):
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path}: holds no valid {kind}-key; expected a {suffix} file from `isaccd keys`")
    return match[1].encode()


def _is_key(text: str) -> bool:
    try:
        return bool(zmq.curve_public(text.encode()))
    except (zmq.ZMQError, ValueError):
        return False


def admit_only(keys: Keys, context: zmq.Context, stack: ExitStack) -> None:
    """With no authenticator, a CURVE server admits anyone who knows its public key."""
    from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, which a plain start can do without

    authenticator = ThreadAuthenticator(context)
    authenticator.configure_curve_callback("isaccd", keys)
    authenticator.start()
    stack.callback(authenticator.stop)
