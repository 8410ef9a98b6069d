"""The result of a command, for people and for programs."""

import json
import math
from typing import Any


class Report:
    """Labelled lines of text, and the same facts under their JSON keys."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self._lines: list[tuple[str, str]] = []

    def add(self, label: str, text: str, **values: Any) -> None:
        self._lines.append((label, text))
        self.values |= values

    def as_text(self) -> str:
        width = max(len(label) for label, _ in self._lines) + 2
        margin = "\n" + " " * width
        return "\n".join(
            label.ljust(width) + text.replace("\n", margin) for label, text in self._lines
        )

    def as_json(self) -> str:
        return json.dumps(_plain(self.values), allow_nan=False)


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _plain(value: Any) -> Any:
    """`value` in JSON's types: a complex number is a pair, and NaN or Inf is null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value
