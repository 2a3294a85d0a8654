"""A proxy in front of a test's server that cuts or holds connections."""

import socket
import threading
from contextlib import suppress

REQUESTS, REPLIES = "requests", "replies"


class Proxy:
    def __init__(self, addr):
        host, port = addr.split(":")
        self._server = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.addr = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.cuts = 0
        self.connections = 0
        self.refusing = False
        """New connections are closed at once."""
        self.replies_flow = threading.Event()
        """While this is clear, replies are held back."""
        self.replies_flow.set()
        self._allowance = {}
        self._sockets = []
        self._threads = []
        self._accepter = threading.Thread(target=self._accept)
        self._accepter.start()

    def cut_after(self, direction, count):
        """Lets `count` more bytes through in that direction, and then cuts their connection, once."""
        self._allowance = {direction: count}

    def cut_now(self):
        for end in list(self._sockets):
            shut(end)

    def close(self):
        shut(self._listener)
        self._accepter.join()
        self.cut_now()
        self.replies_flow.set()
        for thread in self._threads:
            thread.join()
        for end in [self._listener, *self._sockets]:
            end.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self.refusing:
                    near.close()
                    continue
                self.connections += 1
                far = socket.create_connection(self._server)
                self._sockets += [near, far]
                for route in [(near, far, REQUESTS), (far, near, REPLIES)]:
                    route[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._threads.append(threading.Thread(target=self._pump, args=route))
                    self._threads[-1].start()

    def _pump(self, source, sink, direction):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if direction == REPLIES:
                    self.replies_flow.wait()
                allowed = self._allowance.get(direction)
                if allowed is not None and allowed < len(data):
                    self._allowance = {}
                    self.cuts += 1
                    sink.sendall(data[:allowed])
                    break
                if allowed is not None:
                    self._allowance[direction] = allowed - len(data)
                sink.sendall(data)
        shut(source)
        shut(sink)


def shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
