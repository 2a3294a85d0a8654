"""A forked child that a test can wait on."""

import os
import traceback
from contextlib import contextmanager


@contextmanager
def forked(work):
    """A child does `work`, which must not raise, and then lives on until the block ends."""
    (worked, tell_worked), (wait, release) = os.pipe(), os.pipe()
    if (child := os.fork()) == 0:
        try:
            work()
            os.write(tell_worked, b"!")
            os.read(wait, 1)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(tell_worked)
    try:
        assert os.read(worked, 1) == b"!"
        yield
    finally:
        os.write(release, b"!")
        os.waitpid(child, 0)
        for end in [worked, wait, release]:
            os.close(end)
