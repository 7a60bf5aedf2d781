"""Downloads from a server on loopback that cuts its answers off."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from heatcast.errors import UserError
from heatcast.runtime import downloads, web

CONTENT = np.random.default_rng(0).bytes(300_000)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        if self.path == "/models/":
            return self.answer(200, b'<a href="../">up</a> <a href="?C=N">sort</a> <a href="seed1/">1</a>')
        if server.answers_left == 0 or self.path != "/file.tar":
            return self.answer(404 if server.answers_left else 503, b"")
        server.answers_left -= 1
        is_resumed = "Range" in self.headers and self.headers["If-Range"] == server.version
        first = int(self.headers["Range"][6:-1]) if is_resumed else 0
        server.firsts.append(first)
        size = len(server.content)
        headers = {"ETag": server.version, "Content-Range": f"bytes {first}-{size - 1}/{size}"}
        return self.answer(206 if is_resumed else 200, server.content[first:], headers)

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[:100_000])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path))
    monkeypatch.setattr(web, "FIRST_WAIT_SECONDS", 0.001)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as host:
        host.content, host.version, host.firsts, host.answers_left = CONTENT, '"1"', [], 100
        host.root = f"http://127.0.0.1:{host.server_port}"
        threading.Thread(target=host.serve_forever, args=(0.01,)).start()
        yield host
        host.shutdown()


def test_a_download_goes_on_where_it_was_cut_off_and_is_made_once(server):
    for _ in range(2):
        assert downloads.local_file(f"{server.root}/file.tar").read_bytes() == CONTENT
    assert server.firsts == [0, 100_000, 200_000]


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_later_command_resumes_unless_the_file_has_changed(server, has_changed):
    server.answers_left = 1
    with pytest.raises(UserError, match=r"status 503.* is kept"):
        downloads.local_file(f"{server.root}/file.tar")
    server.answers_left = 100
    if has_changed:
        server.content, server.version = CONTENT[::-1], '"2"'
    assert downloads.local_file(f"{server.root}/file.tar").read_bytes() == server.content
    assert server.firsts[1] == (0 if has_changed else 100_000)


def test_an_absent_file_is_named_and_an_index_page_lists_its_folders(server):
    with pytest.raises(web.AbsentError, match=r"other\.tar is not there"):
        downloads.local_file(f"{server.root}/other.tar")
    assert downloads.folders_in(f"{server.root}/models") == [f"{server.root}/models/seed1"]
