"""Calling the `kfgen` command in this process."""

import contextlib
import io
from typing import NamedTuple
from unittest import mock

import pandas as pd

from kfgen.cli import main


class Run(NamedTuple):
    error: str | int | None
    out: str
    err: str

    @property
    def table(self):
        assert not self.error, (self.error, self.err)
        return pd.read_csv(io.StringIO(self.out))


def run(*arguments):
    return command("run", *arguments)


def command(*arguments):
    out, err, error = io.StringIO(), io.StringIO(), None
    with (
        mock.patch("sys.argv", ["kfgen", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            error = stop.code
    return Run(error, out.getvalue(), err.getvalue())
