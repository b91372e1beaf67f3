"""The command line. Every error and warning is printed as one line on stderr."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from gwselect._cli.commands import cli
from gwselect._files.streams import encodable


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return cli.main(arguments, "gwselect", standalone_mode=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            return error.exit_code
        except click.ClickException as error:
            _echo("error", error.format_message())
            return error.exit_code
        except click.Abort:
            _echo("error", "Interrupted.")
            return 130
        except (ValueError, OSError, ImportError) as error:
            _echo("error", _with_flags(str(error) or type(error).__name__))
            return 1
        except MemoryError as error:
            _echo("error", f"Out of memory. Use fewer rows or terms, or a larger machine. {error}")
            return 1


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _echo("warning", _with_flags(str(message)))


def _echo(kind: str, message: str) -> None:
    click.echo(encodable(f"gwselect: {kind}: {' '.join(message.split())}", sys.stderr), err=True)


def _with_flags(message: str) -> str:
    """Spell the keyword arguments that a message recommends as the flags that they are here."""
    options = {
        option.name: option
        for command in cli.commands.values()
        for option in command.params
        if isinstance(option, click.Option)
    }

    def flag(match: re.Match[str]) -> str:
        option, value = options.get(match[1]), match[2] or ""
        if option is None:
            return match[0]
        if option.is_flag and value in ("True", "False"):
            return (option.opts if value == "True" else option.secondary_opts or option.opts)[0]
        return f"{option.opts[0]} {'none' if value == 'None' else value}".rstrip()

    # In "pass sep=; if ...", the semicolon belongs to the sentence, and is not a value.
    given = r"True|False|None|(?![.,;:](?:\s|$))[^\s)]+"
    return re.sub(rf"""(?<![\w('"])(\w+)=(?!=)({given})?""", flag, message)
