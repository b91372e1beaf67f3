"""The command that compiles every solver ahead of its use."""

import os

import click

from gwselect._compile.cache import folder_holding
from gwselect._compile.helpers import expect, signature_of
from gwselect._engine import Workers
from gwselect._solvers.expected import ALL


def compile_all(n_jobs: int | None) -> None:
    expect(ALL, Workers(n_jobs).threads)
    folders = []
    for entry, arguments in ALL:
        entry.compile(signature := signature_of(arguments))
        if (folder := folder_holding(entry, signature)) is None:
            raise OSError(
                "Nothing can be cached. Set NUMBA_CACHE_DIR to a writable folder with free space "
                "for the compiled code."
            )
        folders.append(folder)
    click.echo(f"{len(ALL)} solvers are compiled, and cached under {os.path.commonpath(folders)}")
