import socketserver
import threading
import time
from contextlib import suppress

import pytest

from heatcast.data.feeds.host import Host
from heatcast.errors import UserError
from heatcast.runtime import downloads, web


class Trickling(socketserver.BaseRequestHandler):
    def handle(self):
        self.request.recv(4096)
        self.request.sendall(self.server.beginning)
        with suppress(OSError):
            while not self.server.is_over:
                self.request.sendall(b"x")
                time.sleep(0.02)


@pytest.mark.parametrize("rest", [b"Server: ", b"Content-Length: 1000000\r\n\r\n"], ids=["headers", "body"])
def test_a_host_that_trickles_meets_a_deadline(rest, monkeypatch):
    monkeypatch.setattr(web, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(web, "FIRST_WAIT_SECONDS", 0.001)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Trickling) as server:
        server.beginning, server.is_over = b"HTTP/1.1 200 OK\r\n" + rest, False
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        root = f"http://127.0.0.1:{server.server_address[1]}"
        try:
            for fetch in (
                lambda: Host(root).get("index", 10**7, bytes),
                lambda: downloads.local_file(f"{root}/file"),
            ):
                with pytest.raises(UserError, match="too slow"):
                    fetch()
        finally:
            server.is_over = True
            server.shutdown()
