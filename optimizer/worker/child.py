"""The worker's process. It reads requests on standard input and answers on standard output.

Requests are ("share", objects) and ("run", job). A job is answered by any number of ("part", …) and then
by ("done", result), by ("raised", text), or by ("failed", text) if the process cannot go on.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

from .wire import READ_BYTES, encode, take_message

_MAX_ERROR_CHARACTERS = 300


def main() -> None:
    with contextlib.suppress(OSError):  # if memory runs out after all, the kernel is to pick us
        Path("/proc/self/oom_score_adj").write_text("1000")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # solvers print

    shared: dict[int, object] = {}
    buffer = bytearray()

    def send(kind: str, content: Any) -> None:
        answers.write(encode((kind, content), shared))
        answers.flush()

    try:
        while chunk := os.read(0, READ_BYTES):
            buffer += chunk
            while (request := take_message(buffer, shared)) is not None:
                kind, content = request
                if kind == "share":
                    shared = content
                    continue
                try:
                    send("done", content(lambda part: send("part", part)))
                except Exception as error:
                    send("raised", _described(error))
    except BaseException as error:  # a Rust panic is no Exception
        send("failed", _described(error))


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:_MAX_ERROR_CHARACTERS]


if __name__ == "__main__":
    main()
