"""The `voipbench` command: called in this process, which saves a second of imports, or as a process of its own."""

import contextlib
import gc
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numpy as np
from traffic import VOIPBENCH

from voipbench.harness.cli import main


@contextlib.contextmanager
def _redirected(name, descriptor, texts):
    """Appends to `texts` all that is written to a standard stream, by Python, a C library or a child process."""
    with tempfile.TemporaryFile("a+", buffering=1, encoding="utf-8", errors="backslashreplace") as file:
        before = os.dup(descriptor)
        os.dup2(file.fileno(), descriptor)
        try:
            with mock.patch.object(sys, name, file):
                yield
        finally:
            os.dup2(before, descriptor)
            os.close(before)
        file.seek(0)
        texts.append(file.read())


@contextlib.contextmanager
def _as_a_new_process():
    """Shows warnings and log records as Python does without pytest, and undoes what `main` sets for its process."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings(), mock.patch.object(logging.root, "handlers", []):
            warnings.resetwarnings()
            for hidden in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
                warnings.simplefilter("ignore", hidden)
            yield
    finally:
        gc.unfreeze()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _call(words):
    status, output, errors = 0, [], []
    with (
        _redirected("stdout", 1, output),
        _redirected("stderr", 2, errors),
        _as_a_new_process(),
        mock.patch.object(sys, "argv", ["voipbench", *words]),
    ):
        try:
            main()
        except SystemExit as ending:
            status = ending.code or 0
    if status == 130:  # the command caught a Ctrl-C that was meant for pytest
        raise KeyboardInterrupt
    return subprocess.CompletedProcess(words, status, *output, *errors)


def voipbench(*arguments, status=0, own_process=False, **options):
    """Runs a command, which must end with `status`, or one of several. `options` are for `subprocess.run`."""
    words = list(map(str, arguments))
    if own_process or options:
        done = subprocess.run([*VOIPBENCH, *words], capture_output=True, text=True, timeout=600, **options)
    else:
        done = _call(words)
    assert done.returncode in np.atleast_1d(status), done.stderr + done.stdout[-2000:]
    assert "Traceback" not in done.stderr
    return done


def voipbench_json(*arguments, **options):
    return json.loads(voipbench(*arguments, "--json", **options).stdout)


def refusal(*arguments, **options):
    """The one line with which a command turns bad input down."""
    done = voipbench(*arguments, status=2, **options)
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr
