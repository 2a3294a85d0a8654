"""Lets one blocking test drive either kind of client, with the queues, jobs and locks that it gives."""

import asyncio
import inspect
import threading
from contextlib import contextmanager

import jube
import jube.asyncio

ASYNCHRONOUS = (jube.asyncio.Client, jube.asyncio.Queue, jube.asyncio.Job, jube.asyncio.Lock)


class Driven:
    """Its loop has a thread of its own, so that background tasks go on between calls."""

    def __init__(self, target, loop):
        self._target, self._loop = target, loop

    def __getattr__(self, name):
        found = getattr(self._target, name)
        return (lambda *args, **options: self._wrap(found(*args, **options))) if callable(found) else found

    @property
    def _lease(self):
        return self._target._lease

    def __enter__(self):
        return self.__aenter__()

    def __exit__(self, *failure):
        return self.__aexit__(*failure)

    def _wrap(self, result):
        if inspect.iscoroutine(result):
            result = asyncio.run_coroutine_threadsafe(result, self._loop).result()
        if isinstance(result, list):
            return list(map(self._wrap, result))
        return Driven(result, self._loop) if isinstance(result, ASYNCHRONOUS) else result


@contextmanager
def running_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
