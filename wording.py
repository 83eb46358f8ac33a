"""Words that messages and screens share."""


def counted(count: int, noun: str) -> str:
    """As in "1 handover" and "2 handovers", for a noun whose plural ends in s."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
