"""A real jubed, named by $JUBED, in a folder of its own."""

import os
import re
import subprocess
import time
from pathlib import Path

import jube

PATIENCE = 60


def eventually(probe):
    """Polls until `probe` gives something."""
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return found


class Server:
    def __init__(self, folder: Path, config="", listen="127.0.0.1:0", **admin):
        """`admin` holds the options of a client that may validate the store."""
        self.folder, self.addr, self.admin = folder, listen, admin
        (folder / "config.toml").write_text(f"workers = 2\nsize = '64MiB'\n{config}")
        self.start()

    def start(self):
        """Starts it on the same file and, if it has run before, the same port."""
        assert "JUBED" in os.environ, "set JUBED to the path of a built jubed"
        log = self.folder / "log"
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [Path(os.environ["JUBED"]).resolve(), "--config", "config.toml", "--listen", self.addr],
                cwd=self.folder,
                stderr=output,
            )

        def listening():
            assert self.process.poll() is None, log.read_text()
            return re.search(r"listening on (\S+).*\n", log.read_text())

        self.addr = eventually(listening)[1]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def finish(self):
        """Validates the store and stops the server, which must go cleanly."""
        try:
            if self.process.poll() is not None:
                self.start()
            with jube.Client(self.addr, **self.admin) as db:
                assert db.validate()["faults"] == []
            self.process.terminate()
            assert self.process.wait(PATIENCE) == 0
        finally:
            self.kill()
