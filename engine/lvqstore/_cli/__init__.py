"""The `lvqstore` command: its subcommands, checking, import and export."""

from lvqstore._cli._commands import main

__all__ = ["main"]
