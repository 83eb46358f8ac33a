"""Writing keys into a user's TOML file. Its other keys, comments, encoding and line ends are kept."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError, RunError
from ..protocol.atomic import rewrite
from ..protocol.text import decode, read_bytes
from ..protocol.toml_file import MAX_BYTES, parse_toml, read_toml

# A line of a list, such as `[-8, 8],`, begins with a bracket too.
_HEADING = re.compile(r"""\s*\[+\s*["']?[A-Za-z_]""")
_SETTING = re.compile(r"""(\s*["']?(\w+)["']?\s*=\s*)[^\s#\x1a]+""")


def write_keys(path: Path, section: str, keys: Mapping[str, float]) -> None:
    """Set numbers under [section]. The file is replaced whole, and only if it then differs in just these."""
    before = read_toml(path)
    content = read_bytes(path, MAX_BYTES)
    encoding = _encoding(content)
    changed = "".join(_with_keys(_lines(content.decode(encoding)), section, keys)).encode(encoding)
    try:
        as_meant = parse_toml(decode(changed), str(path)) == before | {
            section: before.get(section, {}) | dict(keys)
        }
    except InputError:
        as_meant = False
    if not as_meant:
        raise RunError(f"{path}: it has no plain [{section}] section, so type the keys into it yourself")
    rewrite(path, changed)


def _encoding(content: bytes) -> str:
    """One that keeps a byte order mark as a character, so that it is written back as it came."""
    name = json.detect_encoding(content)
    if name in ("utf-16", "utf-32"):
        return f"{name}-{'le' if content.startswith(bytes([0xFF])) else 'be'}"
    return name.removesuffix("-sig")


def _lines(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also cut a user's text at form feeds and the like."""
    return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text)


def _with_keys(lines: list[str], section: str, keys: Mapping[str, float]) -> list[str]:
    heading = re.compile(rf"""[\s\ufeff]*\[\s*["']?{section}["']?\s*\]""")
    first = next((index for index, line in enumerate(lines) if heading.match(line)), None)
    if first is None:
        return lines
    end = next((index for index in range(first + 1, len(lines)) if _HEADING.match(lines[index])), len(lines))
    line_end = lines[first][len(lines[first].rstrip("\r\n")) :] or "\n"
    after = first + 1
    missing = dict(keys)
    for index in range(first + 1, end):
        if (found := _SETTING.match(lines[index])) and found[2] in missing:
            lines[index] = f"{found[1]}{missing.pop(found[2])!r}{lines[index][found.end() :]}"
            after = index + 1 if lines[index].endswith(line_end) else after
    lines[after:after] = [f"{name} = {value!r}{line_end}" for name, value in missing.items()]
    return lines
