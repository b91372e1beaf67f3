"""Settings for every test."""

import contextlib
import warnings

# On its first import of a day ArviZ renames a file, and fails if another worker has just done so.
with contextlib.suppress(FileNotFoundError), warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz  # noqa: F401
