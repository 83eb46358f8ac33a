"""These now live in `protocol.text`, which the radio's side may import too."""

from ..protocol.text import decode, naming, open_bytes, read_bytes, read_text

__all__ = ["decode", "naming", "open_bytes", "read_bytes", "read_text"]
