"""What the user asked for: enough to fit the same model again, to other rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Specification:
    """The formula, the family and all that has a value per row are in the model's design."""

    function: str = ""  # The public function's name.
    options: Mapping[str, Any] = field(default_factory=dict)  # `...` if a value was not recorded.
    call: str = ""  # For the summary to show. Nothing reads anything from it.

    def state(self) -> dict[str, Any]:
        options = {name: _to_json(value) for name, value in self.options.items()}
        return {"call": self.call, "specification": {"function": self.function, "options": options}}

    @classmethod
    def restored(cls, document: Mapping[str, Any]) -> Self:
        stored, options = document["specification"], {}
        for name, value in stored["options"].items():
            try:
                options[name] = _from_json(value)
            except KeyError:
                options[name] = ...
        return cls(str(stored["function"]), options, str(document["call"]))


def _to_json(value: Any) -> Any:
    """JSON has no infinity and only text as keys, so those are tagged; {} is anything else."""
    if isinstance(value, Mapping):
        return {"items": _to_json(list(value.items()))}
    if isinstance(value, list | tuple):
        return list(map(_to_json, value))
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value if isinstance(value, str | int | float | None) else {}


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return float(value["float"]) if "float" in value else dict(_from_json(value["items"]))
    return list(map(_from_json, value)) if isinstance(value, list) else value
