"""AlphaFold DB's predictions of pLDDT and PAE, through a cache on disk.

`GET {url}/prediction/{accession}` lists an accession's models, each with `plddtDocUrl` and `paeDocUrl`.
Those addresses carry the database's version, so they are read from the reply and never composed.
"""

import gzip
import json
import math
import re
import threading
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

import requests

import gespi_torch
from gespi_pipelines.protein.confidence import plddt_and_pae
from gespi_torch.files import write_atomically

URL = "https://alphafold.ebi.ac.uk/api"
_PASSING = (408, 429, 500, 502, 503, 504)
_RECORD_VERSION = 2
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 120.0


class Entry(NamedTuple):
    """An accession's files in the cache. `record` is written last, so it marks a finished entry."""

    plddt: Path
    pae: Path
    record: Path


class Database:
    def __init__(self, url: str, cache: Path, retries: int, timeout: float) -> None:
        if urlsplit(url).scheme not in ("http", "https") or not urlsplit(url).hostname:
            raise ValueError(f"url must be a web address such as {URL}, not {url!r}.")
        self.url, self.cache, self.retries, self.timeout = url.rstrip("/"), cache, retries, timeout
        self.stopped = threading.Event()
        self._local = threading.local()  # a Session is not safe to share between threads

    def entry(self, accession: str) -> Entry:
        folder = self.cache / "v1" / accession[-2:]
        return Entry(*(folder / f"{accession}{end}" for end in (".plddt.json.gz", ".pae.json.gz", ".json")))

    def cached(self, accession: str) -> str | None:
        """What is known already: "found", "missing" or nothing."""
        entry = self.entry(accession)
        try:
            record = json.loads(entry.record.read_bytes())
            if record["model"] is None:
                # A mistyped address answers 404 to everything, which must not outlive the mistake.
                return "missing" if record["url"] == self.url else None
            # Records without a version took the first fragment listed, so a later one is asked for again.
            if "version" not in record and 1 < _start(record["model"]) < math.inf:
                return None
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return "found" if entry.plddt.exists() and entry.pae.exists() else None

    def fetch(self, accession: str) -> str:
        """Fill the cache, and say "found" or "missing". A fault of the service raises ValueError."""
        entry, address = self.entry(accession), f"{self.url}/prediction/{accession}"
        model = _choose(address, accession, self._get(address))
        entry.record.unlink(missing_ok=True)
        if model is not None:
            for path, key in ((entry.plddt, "plddtDocUrl"), (entry.pae, "paeDocUrl")):
                write_atomically(path, self._document(urljoin(address, model[key])))
            plddt_and_pae(entry.pae, entry.plddt, None, None)  # only what reads is recorded as found
        write_atomically(
            entry.record, json.dumps({"version": _RECORD_VERSION, "url": self.url, "model": model})
        )
        return "missing" if model is None else "found"

    def _document(self, address: str) -> bytes:
        if urlsplit(address).scheme != "https" and urlsplit(address)[:2] != urlsplit(self.url)[:2]:
            raise ValueError(f"{self.url} points to {address!r:.200}, which is neither its own nor https.")
        if (content := self._get(address)) is None:
            raise ValueError(f"{address} is listed by the database, but answers 404.")
        return content if content.startswith(b"\x1f\x8b") else gzip.compress(content, 4, mtime=0)

    def _get(self, address: str) -> bytes | None:
        """None for 404. The loop is here because urllib3's retries end once the body has begun."""
        if not hasattr(self._local, "session"):
            self._local.session = requests.Session()
            self._local.session.headers["User-Agent"] = f"gespi-torch/{gespi_torch.__version__}"
        for attempt in range(self.retries + 1):
            wait = _FIRST_WAIT * 2 ** min(attempt, 10)
            try:
                reply = self._local.session.get(address, timeout=self.timeout)
            except requests.RequestException as error:
                problem = f"gave no whole answer ({type(error).__name__})"
            else:
                if reply.status_code in (200, 404):
                    return reply.content if reply.ok else None
                problem = f"answered {reply.status_code}"
                if reply.status_code not in _PASSING:
                    break
                asked = reply.headers.get("Retry-After", "")
                wait = float(asked) if asked.isdecimal() else wait
            if attempt == self.retries or self.stopped.wait(min(wait, _LONGEST_WAIT)):
                break
        raise ValueError(f"{address} {problem}, at attempt {attempt + 1}.")


def _choose(address: str, accession: str, reply: bytes | None) -> dict[str, Any] | None:
    """The accession's own monomer, rather than an isoform or a complex; of fragments, the earliest."""
    try:
        models = json.loads(reply or b"[]") if reply != b"" else None
        if models is None:
            raise TypeError
        usable = [
            model
            for model in models
            if model.get("uniprotAccession", accession) == accession
            and not model.get("isComplex")
            and all(isinstance(model.get(key), str) and model[key] for key in ("plddtDocUrl", "paeDocUrl"))
        ]
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"{address} did not answer with a list of models. Check the url.") from None
    # Several providers may have a model of the same residues. Then AlphaFold DB's own is taken.
    return min(usable, key=lambda model: (_start(model), _fragment(model)), default=None)


def _start(model: dict[str, Any]) -> float:
    """The model's first residue in the protein. Before `sequenceStart`, the API called it `uniprotStart`."""
    for key in ("sequenceStart", "uniprotStart"):
        if str(model.get(key)).isdecimal():
            return int(model[key])
    return 1 if _fragment(model) == 1 else math.inf


def _fragment(model: dict[str, Any]) -> float:
    """The number that ends an id such as AF-Q8WZ42-F3."""
    found = re.fullmatch(r"AF-.+-F(\d+)", str(model.get("modelEntityId", model.get("entryId"))))
    return int(found[1]) if found else math.inf
