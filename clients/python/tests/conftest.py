import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from driven import Driven, running_loop
from official import Official
from proxy import Proxy
from servers import Server

import jube
import jube.asyncio


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("shared"))
    yield server
    server.finish()


@pytest.fixture(scope="session")
def official(tmp_path_factory):
    return Official(tmp_path_factory.mktemp("official"))


@pytest.fixture
def db(shared_server, monkeypatch):
    """A client of an empty store, which is also where `Client()` goes."""
    monkeypatch.setenv("JUBE_ADDR", shared_server.addr)
    with jube.Client(shared_server.addr) as db:
        db.delete_range(start="\0")
        for snapshot in db.snapshots():
            db.drop_snapshot(snapshot.name)
        yield db


@pytest.fixture
def start_server(tmp_path):
    """Starts a server for this test alone."""
    with ExitStack() as cleanup:

        def start(*args, **options):
            server = Server(tmp_path, *args, **options)
            cleanup.callback(server.finish)
            return server

        yield start


@pytest.fixture
def proxy(db, shared_server):
    with closing(Proxy(shared_server.addr)) as proxy:
        yield proxy


class Awaiting:
    """Lets blocking tests drive an asyncio client's plain calls."""

    def __init__(self, client, runner):
        self._client, self._runner = client, runner

    def __getattr__(self, name):
        method = getattr(self._client, name)
        return lambda *args, **options: self._runner.run(method(*args, **options))


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    """Makes clients; the test runs once with each kind."""
    with asyncio.Runner() as runner, ExitStack() as cleanup:

        def connect(addr, **options):
            if request.param == "blocking":
                client = jube.Client(addr, **options)
            else:
                client = Awaiting(jube.asyncio.Client(addr, **options), runner)
            return cleanup.enter_context(closing(client))

        yield connect


@pytest.fixture(params=["blocking", "asyncio"])
def either(request, db):
    """As `connect`, for tests with queues, locks or threads. The default store is that of `db`."""
    with running_loop() as loop, ExitStack() as cleanup:

        def connect(*args, **options):
            if request.param == "blocking":
                return cleanup.enter_context(jube.Client(*args, **options))
            return cleanup.enter_context(Driven(jube.asyncio.Client(*args, **options), loop))

        yield connect


@pytest.fixture
def background():
    """Starts a call in another thread, and gives its future."""
    with ThreadPoolExecutor(16) as threads:
        yield threads.submit
