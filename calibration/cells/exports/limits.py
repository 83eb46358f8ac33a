"""How large an export may be, so that a wrong file is refused before it fills the memory."""

from ....model import InputError

MAX_FILE_BYTES = 64 << 20


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it has over the limit of {limit} {what}; export fewer sweeps or frequencies")
