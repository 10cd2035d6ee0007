import os
import subprocess
import sys
import textwrap
from itertools import count

from pandas.testing import assert_frame_equal


def assert_same_run(result, reference):
    """The same rounds, messages and answer, not merely a close cost."""
    assert (result.status, result.iterations) == (reference.status, reference.iterations)
    assert result.floats_sent == reference.floats_sent
    assert_frame_equal(result.history.drop(columns="seconds"), reference.history.drop(columns="seconds"), rtol=1e-7)
    assert_frame_equal(result.bus, reference.bus, rtol=1e-7)


def at_round(number, action):
    """Return a callback that acts once."""

    def callback(row):
        if row.iteration == number:
            action()

    return callback


def start_script(folder, code, **popen):
    """Start a user's script, with no `__main__` guard, from another folder."""
    script = folder / "script.py"
    script.write_text(textwrap.dedent(code))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, script], cwd=os.sep, **pipes, **popen)


def in_second_step(action):
    """Return a callback that acts after the first round of a closed loop's second step."""
    starts = count(1)
    return at_round(1, lambda: next(starts) == 2 and action())
