"""The standard streams, which may be missing (pythonw) or have a narrow code page."""

import codecs
import io
import sys
from typing import Any


def encodable(text: str, stream: Any) -> str:
    """Escape the characters that this stream's encoding lacks."""
    encoding = getattr(stream, "encoding", None)
    if not isinstance(encoding, str):
        return text
    return text.encode(encoding, "backslashreplace").decode(encoding)


def standard_output() -> Any:
    """Return stdout for a command's result: a file or a pipe gets UTF-8, and bare line feeds."""
    stream = sys.stdout
    if stream is None:
        return io.StringIO()
    if not hasattr(stream, "buffer"):
        return stream
    stream.flush()
    encoding = stream.encoding if stream.isatty() else "utf-8"
    return codecs.getwriter(encoding)(stream.buffer, "backslashreplace")
