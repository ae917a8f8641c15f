"""The UniProt accessions that an a3m alignment names."""

import logging
import re
from collections.abc import Iterator

from gespi_torch.files import PathLike, Source

_ACCESSION = r"[OPQ]\d[A-Z0-9]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z0-9]{2}\d){1,2}"
_NAME = re.compile(rf"(?:UniRef\d+_|(?:sp|tr)\||AF-|AFDB:AF-)?({_ACCESSION})(?![A-Za-z0-9])", re.ASCII)
_ANNOTATIONS = ("ss_", "sa_", "aa_")  # HH-suite's lines of secondary structure and the like
_INSERTIONS = re.compile(r"[a-z.\s]+")


def read_accessions(path: PathLike) -> list[str]:
    """The UniProt accessions of the homologues in an a3m file, once each and in order.

    Names may be bare, or like `UniRef100_P0AFW0` or `sp|P0AFW0|RFAH_ECOLI`. The query is left out, and so
    are UniParc (`UPI...`) and metagenomic sequences, which AlphaFold DB lacks. A notice counts them.
    """
    found, others, queries = dict[str, None](), 0, set[str]()
    for block in filter(str.strip, _blocks(path)):
        width = None
        for name, sequence in _records(path, block):
            if width is None:
                width = len(sequence)
                queries.add(_accession(name) or name)
            if len(sequence) != width or not sequence:
                raise ValueError(
                    f"{path} is cut short or is not a3m: {name!r:.60} has {len(sequence)} aligned columns, "
                    f"and the query {width}. Get it again."
                )
            if ((accession := _accession(name)) or name) not in queries:
                if accession:
                    found[accession] = None
                else:
                    others += 1
    if not queries:
        raise ValueError(f"{path} holds no sequence. Give an a3m alignment.")
    logging.getLogger("gespi_torch").info(
        f"{path}: {len(found):,} UniProt accessions; {others:,} sequences have none."
    )
    return list(found)


def _accession(name: str) -> str | None:
    match = _NAME.match(name)
    return match[1] if match else None


def _blocks(path: PathLike) -> list[str]:
    """MMseqs2 ends each query's alignment with a zero byte, which no other text may hold."""
    source = Source(path)
    try:
        text = source.text()
    except ValueError:
        text = source.read().decode(errors="replace")
    return text.split("\0")


def _records(path: PathLike, text: str) -> Iterator[tuple[str, str]]:
    """Each name, and its sequence without insertions."""
    before, *records = re.split(r"^[ \t]*>", re.sub(r"^[ \t]*#.*", "", text, flags=re.MULTILINE), flags=re.M)
    if before.strip():
        raise ValueError(f"{path} is not a3m: it starts with {before.strip()!r:.40}, not with a >name line.")
    for record in records:
        header, _, sequence = record.partition("\n")
        name = next(iter(header.split()), "")
        if not name.startswith(_ANNOTATIONS):
            yield name, _INSERTIONS.sub("", sequence)
