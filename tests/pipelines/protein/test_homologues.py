"""Alignments, and the client of AlphaFold DB against a server of the test's own."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

import gespi_torch as gt
from gespi_pipelines import protein
from gespi_pipelines.protein import database

A3M = """#4\t1
>ss_pred
CHHC
>101
MKTA
>UniRef100_A0A7C3BUL5\t84\t0.322
MKaaT-
>UniRef100_UPI00143C904E
-KTA
>tr|F2QXR7|F2QXR7_KOMPC a > b
MK
TA
>P87250
MKTA
\0>101
MKTA
>sp|P87250|MTF1_KLULA
MKTA
>MGYP000116348337
MKTA
>P123456789
MKTA
\0"""


def test_accessions(here, gespi):
    (here / "x.a3m").write_text(A3M)
    code, out, err = gespi("protein", "accessions", "x.a3m")
    assert (code, out.split()) == (0, ["A0A7C3BUL5", "F2QXR7", "P87250"])
    assert "3 UniProt accessions; 3 sequences have none" in err


def test_the_query_is_no_homologue(here):
    (here / "x.a3m").write_text(">P87250\nMK\n>UniRef90_P87250\nMK\n>F2QXR7\nM-\n", encoding="utf-16")
    assert protein.read_accessions("x.a3m") == ["F2QXR7"]


@pytest.mark.parametrize("text", ["", "# only\n", "MKTA\n", ">q\nMKTA\n>P87250\nMK", ">q\nMKTA\n>P872"])
def test_a_bad_alignment_is_named(here, text):
    (here / "bad.a3m").write_text(text)
    with pytest.raises(ValueError, match=r"^bad\.a3m"):
        protein.read_accessions("bad.a3m")


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        faults = self.server.faults.get(self.path)
        fault = faults.pop(0) if faults else None
        body = self.server.pages.get(self.path)
        content = b"<html>" if fault == "html" else json.dumps(body).encode()
        self.send_response(fault if isinstance(fault, int) else 404 if body is None else 200)
        self.send_header("Content-Length", str(len(content)))
        if fault == 429:
            self.send_header("Retry-After", "0")
        self.end_headers()
        self.wfile.write(content[:5] if fault == "cut" else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(here, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(database, "_FIRST_WAIT", 0.001)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        root = f"http://127.0.0.1:{server.server_port}"
        server.url, server.asked, server.faults, server.pages = f"{root}/api", [], {}, {}

        def model(name, accession, plddt, **more):
            server.pages[f"/{name}-plddt"] = {"residueNumber": [1, 2], "confidenceScore": [90, plddt]}
            server.pages[f"/{name}-pae"] = [{"predicted_aligned_error": [[0, 1], [9, 0]]}]
            links = {"plddtDocUrl": f"{root}/{name}-plddt", "paeDocUrl": f"{root}/{name}-pae"}
            return {"modelEntityId": name, "uniprotAccession": accession, **links, **more}

        server.pages["/api/prediction/P00001"] = [
            model("AF-P00001-2-F1", "P00001-2", 11),
            model("AF-0000000000000001", "P00001", 12, isComplex=True),
            model("AF-P00001-F2", "P00001", 13),
            model("AF-P00001-F1", "P00001", 60),
        ]
        server.pages["/api/prediction/P00002"] = [model("AF-P00002-F1", "P00002", 70)]
        server.pages["/api/prediction/P00004"] = []
        for name, numbers in {"a": (1, 2, 3), "b": (2, 4), "c": (3,)}.items():
            Path(f"{name}.a3m").write_text(">q\nMK\n" + "".join(f">P0000{i}\nMK\n" for i in numbers))
        Path("t.csv").write_text("id,alignment\na,a.a3m\n=b,b.a3m\nc,c.a3m\n")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetch(server, **options):
    return protein.fetch_homologues("t.csv", out="h/list.csv", **{"url": server.url, **options})


def test_from_alignments_to_curves(server, gespi):
    code, out, _ = gespi("protein", "fetch", "t.csv", "--out", "h/list.csv", "--url", server.url)
    assert (code, len(server.asked)) == (0, 8)
    assert out.startswith("Read 3 rows of t.csv: columns 'id', 'alignment'.\n")
    assert "2 downloaded, 0 cached, 2 missing, 0 failed" in out
    assert "No homologue for: c." in out
    assert "\n'=b/P00002,'=b," in Path("h/list.csv").read_text()
    Path("h").rename("moved")
    assert gespi("protein", "synthetic", "moved/list.csv", "--out", "s", "--step", 35)[0] == 0
    file = gt.load_scores("s")
    assert (file.ids, file.details["groups"]) == (("a/P00001", "a/P00002", "=b/P00002"), ["a", "a", "=b"])
    assert file.scores[:, 2].tolist() == [0, 0.5, 0.5]
    assert protein.read_plddt("moved/alphafold-db/v1/01/P00001.plddt.json.gz").tolist() == [90, 60]


def test_nothing_is_asked_twice_unless_wanted(server):
    assert fetch(server, per_protein=1).missing == ("P00003",)
    fetch(server)
    again = fetch(server)
    assert (again.cached, again.missing, len(server.asked)) == (("P00001", "P00002"), ("P00003", "P00004"), 8)
    server.pages["/api/prediction/P00003"] = server.pages["/api/prediction/P00001"][-1:]
    del server.pages["/api/prediction/P00003"][0]["uniprotAccession"]
    assert fetch(server, recheck_missing=True).downloaded == ("P00003",)


def test_passing_faults_are_retried(server):
    server.faults = {"/api/prediction/P00001": [503, 429], "/AF-P00002-F1-pae": ["cut", 500]}
    assert fetch(server, retries=2).downloaded == ("P00001", "P00002")
    assert len(server.asked) == 12


@pytest.mark.parametrize(
    "faults",
    [
        {"/api/prediction/P00002": [503, 503]},
        {"/api/prediction/P00002": [403]},
        {"/api/prediction/P00002": ["html"]},
        {"/AF-P00002-F1-pae": ["html"]},
        {"/AF-P00002-F1-pae": [404]},
    ],
)
def test_a_failure_is_neither_missing_nor_cached(server, faults):
    server.faults = faults
    with pytest.raises(ValueError, match=r"1 of 4 failed\.\n  P00002: "):
        fetch(server, retries=1)
    assert not Path("h/list.csv").exists()
    again = fetch(server)
    assert (again.cached, again.downloaded) == (("P00001",), ("P00002",))


def test_failures_can_be_left_out(server):
    server.faults = {"/api/prediction/P00002": [503]}
    result = fetch(server, retries=0, skip_bad=True)
    assert (result.failed, result.without_homologues) == (("P00002",), ("=b", "c"))


def test_a_mistyped_address_does_not_spoil_the_cache(server):
    with pytest.raises(ValueError, match="has none of the 4 accessions"):
        fetch(server, url=f"{server.url}x")
    assert fetch(server).downloaded == ("P00001", "P00002")


def test_a_service_that_is_down_is_left_alone(server):
    names = [f"Q{i:05d}" for i in range(500)]
    Path("a.a3m").write_text(">q\nMK\n" + "".join(f">{x}\nMK\n" for x in names))
    server.faults = {f"/api/prediction/{x}": [503] for x in names}
    with pytest.raises(ValueError, match="Stopped after 12 failures in a row"):
        fetch(server, retries=0, workers=1)
    assert len(server.asked) < 500


@pytest.mark.parametrize("key", ["sequenceStart", "uniprotStart"])
def test_the_fragment_that_starts_first_is_taken(server, key):
    *_, late, early = server.pages["/api/prediction/P00001"]
    late |= {"modelEntityId": "AF-0000000000000002", key: 1001}
    early |= {"modelEntityId": "AF-0000000000000003", key: 201}
    fetch(server)
    entry = database.Database(server.url, Path("h/alphafold-db"), 0, 1).entry("P00001")
    assert protein.read_plddt(entry.plddt).tolist() == [90, 60]
    assert fetch(server).downloaded == ()
    # A record without a version may hold a later fragment. Only then is it asked for again.
    for model, again in ((late, ("P00001",)), (early | {key: 1}, ())):
        entry.record.write_text(json.dumps({"url": server.url, "model": model}))
        assert fetch(server).downloaded == again
