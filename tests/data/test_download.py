import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import bayesedu as be
from bayesedu.data.download import SourceFile, fetch, parsed

CONTENTS = b"a,b\n1,2\n"


@pytest.fixture
def faults():
    """What the server does wrong, one request at a time, before it behaves."""
    return []


@pytest.fixture
def source(tmp_path, monkeypatch, faults):
    """A file on a server of our own on loopback, and an empty cache."""
    monkeypatch.setenv("BAYESEDU_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("BAYESEDU_DATA", raising=False)
    (tmp_path / "table.csv").write_bytes(CONTENTS)
    monkeypatch.setattr("time.sleep", lambda seconds: None)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            match faults.pop() if faults else None:
                case "busy":
                    self.send_error(503)
                case "cut short":
                    self.send_head().close()
                    self.wfile.write(CONTENTS[:3])
                case "hang up":
                    self.close_connection = True
                case None:
                    super().do_GET()

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    threading.Thread(target=partial(server.serve_forever, 0.01), daemon=True).start()
    yield SourceFile(
        "set",
        "table.csv",
        f"http://127.0.0.1:{server.server_port}/",
        hashlib.sha256(CONTENTS).hexdigest(),
    )
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_and_parsed_once(source, tmp_path):
    first = parsed(source, pd.read_csv)
    (tmp_path / "table.csv").unlink()
    pd.testing.assert_frame_equal(parsed(source, lambda path: pytest.fail("parsed again")), first)
    assert fetch(source).read_bytes() == CONTENTS


def test_a_download_is_tried_again(source, faults):
    faults += ["busy", "cut short", "hang up"]
    assert fetch(source).read_bytes() == CONTENTS
    assert not faults


@pytest.mark.parametrize("contents", [None, b"something else"])
def test_a_failed_download_says_which_file_to_put_where(source, tmp_path, contents):
    (tmp_path / "table.csv").write_bytes(contents) if contents else (
        tmp_path / "table.csv"
    ).unlink()
    with pytest.raises(be.BayesEduError, match=r"Save that file as .*cache.set.table\.csv"):
        fetch(source)


def test_a_local_folder_is_used_in_place_and_checked(source, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESEDU_DATA", str(tmp_path))
    with pytest.raises(be.DataError, match="does not exist"):
        fetch(source)
    path = tmp_path / "set" / "table.csv"
    path.parent.mkdir()
    path.write_bytes(b"edited")
    with pytest.raises(be.DataError, match="checksum differs"):
        fetch(source)
    path.write_bytes(CONTENTS)
    assert fetch(source) == path
