"""Models by name, through the real hub client and a small hub of our own on the loopback interface."""

import contextlib
import hashlib
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest

from gespi_torch.cli.main import main
from tests.pipelines.flux import tiny

COMMIT = "1" * 40
CASES = {
    "gated": ["--model=tests/gated"],
    "absent": ["--model=tests/absent"],
    "revision": ["--model=tests/open", "--revision=nowhere"],
    "open": ["--model=tests/open"],
    "half": ["--model=tests/open-fp16"],
    "offline": ["--model=tests/open"],
    "uncached": ["--model=tests/other"],
}


class Hub(BaseHTTPRequestHandler):
    """As on the public hub, anyone may list a gated model, but not fetch its files."""

    def do_GET(self):
        path, files = urlsplit(self.path).path, self.server.files
        if "-fp16" in path:
            files = {name.replace(".safetensors", ".fp16.safetensors"): x for name, x in files.items()}
        if "/tests/open" not in path and "/tests/gated" not in path:
            self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})
        elif "/nowhere" in path:
            self.reply(404, b"", {"X-Error-Code": "RevisionNotFound"})
        elif "/tree/" in path:
            tree = [{"type": "file", "path": k, "size": len(x), "oid": digest(x)} for k, x in files.items()]
            self.reply(200, json.dumps(tree).encode(), {})
        elif path.startswith("/api/"):
            info = {"id": "tests/open", "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}
            self.reply(200, json.dumps(info).encode(), {})
        elif "/tests/gated" in path:
            self.reply(401, b"", {"X-Error-Code": "GatedRepo"})
        else:
            content = files[path.split("/", 5)[5]]
            self.reply(200, content, {"X-Repo-Commit": COMMIT, "ETag": f'"{digest(content)}"'})

    def do_HEAD(self):
        self.do_GET()

    def reply(self, status, body, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *arguments):
        pass


def digest(content):
    return hashlib.sha1(content).hexdigest()


@pytest.fixture(scope="module")
def runs(dev, tmp_path_factory):
    from huggingface_hub import constants, file_download, hf_api, utils

    reconnect = getattr(
        utils, "reset_sessions", lambda: None
    )  # an older client's session stays offline or not

    folder, results = tmp_path_factory.mktemp("hub"), {}
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server, pytest.MonkeyPatch.context() as patch:
        server.files = {x.relative_to(dev).as_posix(): x.read_bytes() for x in dev.rglob("*") if x.is_file()}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        # The client has read its settings when it was imported.
        address = f"http://127.0.0.1:{server.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        patch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        patch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        patch.setattr(constants, "ENDPOINT", address)
        patch.setattr(hf_api.api, "endpoint", address)
        patch.setattr(constants, "HF_HUB_CACHE", str(folder / "cache"))
        for setting in ("TELEMETRY", "XET", "IMPLICIT_TOKEN"):
            patch.setattr(constants, f"HF_HUB_DISABLE_{setting}", True)
        small = [f"--{name}={value}" for name, value in tiny.SMALL.items()]
        for case, arguments in CASES.items():
            patch.setattr(constants, "HF_HUB_OFFLINE", case in ("offline", "uncached"))
            reconnect()
            with contextlib.redirect_stderr(io.StringIO()) as messages, pytest.raises(SystemExit) as stop:
                main(
                    [
                        "generate",
                        "cat",
                        "--per-class=1",
                        "--seed=0",
                        f"--out={folder / case}",
                        *arguments,
                        *small,
                    ]
                )
            results[case] = stop.value.code, messages.getvalue()
        server.shutdown()
    reconnect()
    return folder, results


@pytest.mark.parametrize(
    ("case", "phrases"),
    [
        ("gated", ["tests/gated is a gated model", "hf auth login", "HF_TOKEN"]),
        ("absent", ["neither a folder nor a model on the hub"]),
        ("revision", ["has no revision 'nowhere'"]),
        ("uncached", ["could not be fetched", "give its folder"]),
    ],
)
def test_a_refusal_says_what_to_do(runs, case, phrases):
    folder, results = runs
    code, message = results[case]
    assert code == 2
    assert all(phrase in message for phrase in phrases), message
    assert not (folder / case).exists()


@pytest.mark.parametrize("case", ["open", "offline", "half"])
def test_a_model_by_name_is_the_model_in_its_folder(runs, case, make, out):
    folder, results = runs
    assert results[case][0] == 0, results[case][1]
    make(["cat"], per_class=1)
    tiny.assert_same_pictures(tiny.pictures(folder / case), tiny.pictures(out))
    settings = json.loads((folder / case / "manifest.json").read_text())["settings"]
    assert (settings["model"], settings["revision"]) == (CASES[case][0].partition("=")[2], COMMIT)
    assert make(["cat"], out=folder / case).made == 1
