"""Fills in the entries that files from versions 0.1.0 and 0.2.0 lack.

Those versions kept a fit's options only as the text of its call, so this is the one place where
such text is parsed. None of it is run.
"""

import ast
import re
from typing import Any

from gwselect._models.specification import Specification


def migrate(document: dict[str, Any]) -> None:
    if "specification" in document:
        return
    call, formula = str(document["call"]), " ".join(document["formula"]["text"].split())
    options = _options(call.partition(f'("{formula}", data')[2])
    document |= Specification(call.partition("(")[0], options, call).state()
    document["family"]["estimated"] = 'family="negbin"' in call and ", theta=" not in call


def _options(keywords: str) -> dict[str, Any]:
    """A value that was too long to show reads `=<ndarray>`, and becomes `...`."""
    text = re.sub(r"=<\w+>", "=...", re.sub(r"(?<=[=\[( ])inf(?=[,)\]}])", "1e999", keywords))
    try:
        call: Any = ast.parse(f"f(data{text}", mode="eval").body
        return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (ValueError, SyntaxError, AttributeError, RecursionError):
        return {"options": ...}
