"""What a fit keeps of its formula."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """All that it takes to parse a formula again, without the table that it was written for."""

    formula: str
    columns: tuple[Any, ...]
    dot: tuple[Any, ...]  # What a `.` stands for.
    borrowed: Mapping[str, Any]  # The caller's constants, functions and modules that it names.
    dialect: str = "R"  # A key of `DIALECTS`.

    def __getstate__(self) -> dict[str, Any]:
        borrowed = {
            name: _Module(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in self.borrowed.items()
        }
        return vars(self) | {"borrowed": borrowed}


@dataclass(frozen=True)
class _Module:
    """Pickles a module by its name."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)
