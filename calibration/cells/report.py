"""What was taken for what in a lab's files, so that the user can check it."""

from dataclasses import dataclass, field

_TOPICS = ("control", "code", "layer", "atom", "frequency", "response", "gain", "phase", "real", "imaginary")
_SHOWN_PER_TOPIC = 2


@dataclass
class ReadReport:
    """`notes` holds, for a topic such as "phase", where it came from. Nothing is listed twice."""

    notes: dict[str, dict[str, None]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def note(self, topic: str, text: str) -> None:
        self.notes.setdefault(topic, {})[text] = None

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def lines(self) -> list[str]:
        topics = [topic for topic in _TOPICS if topic in self.notes]
        topics += [topic for topic in self.notes if topic not in _TOPICS]
        lines = []
        for topic in topics:
            texts = list(self.notes[topic])
            if len(texts) > _SHOWN_PER_TOPIC:
                texts = [texts[0], f"and {len(texts) - 1} more"]
            lines.append(f"{topic:<11}{'; '.join(texts)}")
        return lines
