"""Text from boards, radios and files must not forge a line or drive a terminal."""


def printable(text: str) -> str:
    """Spell out line ends, escapes and every other character that does not simply print."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def encodable(text: str) -> str:
    """Spell out the surrogates that Python puts for undecodable bytes, which no message can carry."""
    return text.encode(errors="backslashreplace").decode()
