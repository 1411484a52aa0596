"""The lines of a campaign file that is being drafted, and what it still needs."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Draft:
    folder: Path
    lines: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)
    flights: list[str] = field(default_factory=list)

    def relative(self, path: Path) -> str:
        """A path as the campaign file names it."""
        return path.relative_to(self.folder).as_posix()

    def key(self, name: str, value: object, comment: str = "") -> None:
        value = self.relative(value) if isinstance(value, Path) else value
        text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        self.lines.append(f"{name} = {text}  # {comment}" if comment else f"{name} = {text}")

    def note(self, text: str) -> None:
        self.lines.append("# " + re.sub(r"[\x00-\x1f\x7f]", " ", text))

    def need(self, what: str, *examples: str) -> None:
        self.needs.append(what)
        for text in (f"NEEDED: {what}", *examples):
            self.note(text)

    def table(self, header: str) -> None:
        self.lines += ["", header]

    def flight(self, path: Path) -> str:
        """Start a flight that is named after a file, and return its name."""
        name = re.sub(r"[^\w-]+|_\*", "", path.name.split(".")[0]) or "flight"
        if name in self.flights:
            name += f"_{len(self.flights)}"
        self.flights.append(name)
        self.table("[[flight]]")
        self.key("name", name)
        return name
