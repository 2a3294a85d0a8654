"""Passes for a member of a cluster: it greets as it is told to, and hands all else to a test's own server."""

from contextlib import suppress

from proxy import REQUESTS, Proxy, shut


class Member(Proxy):
    def __init__(self, addr, official, role, term):
        self._official = official
        self.role, self.term = role, term
        self.mute = False
        """Connections stay open, and nothing comes back on them."""
        self.requests = []
        """The kinds of those that it passed on, which it does even while mute. Greetings are left out."""
        super().__init__(addr)

    def _pump(self, source, sink, direction):
        with suppress(OSError), source.makefile("rb") as frames:
            while length := frames.read(4):
                frame = length + frames.read(int.from_bytes(length, "little"))
                message = self._official.wire["Message"].GetRootAs(frame, 4)
                kind = next(
                    k for k, v in vars(self._official.wire["Body"]).items() if v == message.BodyType()
                )
                if direction == REQUESTS and kind != "HelloRequest":
                    self.requests.append(kind)
                if kind == "ClusterStatusRequest":
                    source.sendall(self._status(message.Id()))
                elif direction == REQUESTS or not self.mute:
                    sink.sendall(self._welcome(message.Id()) if kind == "HelloResponse" else frame)
        shut(source)
        shut(sink)

    def _welcome(self, id):
        limits = {"max_frame_size": 1 << 20, "retry_window_ms": 600_000}
        return self._frame("HelloResponse", {**limits, "role": self._role(), "term": self.term}, id)

    def _status(self, id):
        only = {"addr": "db1:7457", "role": self._role(), "revision": 7, "lag": 2}
        return self._frame("ClusterStatusResponse", {"term": self.term, "members": [only]}, id)

    def _role(self):
        return self._official.number("MemberRole", self.role)

    def _frame(self, kind, fields, id):
        payload = self._official.write(kind, fields, id=id)
        return len(payload).to_bytes(4, "little") + payload
