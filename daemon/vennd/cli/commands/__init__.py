"""The subcommands, as click commands whose docstrings are their `--help`.

`serve` runs the daemon in this process, `demo` runs one as a child, and the others are clients of
its control socket. To add a command, list it in `_COMMANDS` in `vennd.cli`.
"""
