"""`isaccd keys`: CURVE key pairs for the daemon and its radio."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path

import zmq

from ..errors import InputError, RunError
from ..protocol.toml_keys import spell

EXAMPLES = """
isaccd keys keys/   # also prints the lines for the config
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets the four key files")


def main(args: Namespace) -> int:
    folder = args.folder.absolute()
    files = {}
    for owner in ("daemon", "radio"):
        public, secret = (key.decode() for key in zmq.curve_keypair())
        certificate = (
            f'# ZeroMQ CURVE certificate of the {owner}\nmetadata\ncurve\n    public-key = "{public}"\n'
        )
        files[folder / f"{owner}.key"] = certificate
        files[folder / f"{owner}.key_secret"] = f'{certificate}    secret-key = "{secret}"\n'
    for path in files:
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and keys are never overwritten: choose another folder")
    _write_all(folder, files)
    print("# Give the radio radio.key_secret and daemon.key, and put this in the daemon's config:")
    print("[radio]")
    print(f"secret_key = {spell(folder / 'daemon.key_secret')}")
    print(f"radio_key = {spell(folder / 'radio.key')}")
    return 0


def _write_all(folder: Path, files: dict[Path, str]) -> None:
    """A secret is private from its creation, and a failure leaves no half set behind."""
    created = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            mode = 0o600 if path.suffix == ".key_secret" else 0o644
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                created.append(path)
                file.write(text)
    except OSError as error:
        for path in created:
            path.unlink()
        raise RunError(f"{folder}: the keys cannot be written: {error.strerror}") from error
