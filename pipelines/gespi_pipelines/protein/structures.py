"""Protein chains from PDB and mmCIF files: one alpha carbon a residue."""

import re
from dataclasses import dataclass, field

import gemmi
import numpy as np

from gespi_pipelines.protein.producers import Producer, recognise
from gespi_pipelines.protein.truncation import require_whole
from gespi_torch.files import PathLike, read_text

# Force fields rename residues by their protonation, and relaxed models keep those names.
_RENAMED = dict.fromkeys(("HID", "HIE", "HIP", "HSD", "HSE", "HSP"), "H") | {"CYX": "C", "CYM": "C"}
_RENAMED |= {"ASH": "D", "GLH": "E", "LYN": "K"}
# gemmi would pass over such a line in silence.
_STRAY_ATOM = re.compile(r"^[^\w\n#].{0,12}?(ATOM|HETATM) *\d+ ", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Chain:
    """The amino acids of a chain that have an alpha carbon, in the file's order.

    Attributes:
        name: The author's name for the chain.
        sequence: One letter a residue. A modified residue has its parent's, and an unknown one X.
        numbers, insertions: The author's residue numbers `[R]`, and insertion codes ("" for none).
        coordinates: The alpha carbons `[R, 3]`, in angstroms.
        b_factors: Theirs, `[R]`. A prediction keeps pLDDT there.
    """

    name: str
    sequence: str
    numbers: np.ndarray
    insertions: tuple[str, ...]
    coordinates: np.ndarray
    b_factors: np.ndarray
    # The place of each alpha carbon among all the file's atoms, and among those of its residue.
    _atoms: np.ndarray = field(repr=False)
    _offsets: np.ndarray = field(repr=False)
    # The whole sequence that an mmCIF file states, and the place in it of each residue.
    _places: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.sequence)

    @property
    def _names(self) -> list[str]:
        """Each residue's number with its insertion code."""
        return [f"{number}{code}" for number, code in zip(self.numbers, self.insertions, strict=True)]


@dataclass(frozen=True)
class _Residue:
    letter: str
    number: int
    insertion: str
    position: list[float]
    b_factor: float
    atom: int
    offset: int
    occupancy: float
    entity: str
    place: int | None


@dataclass(frozen=True, eq=False)
class Structure:
    path: PathLike
    text: str
    suffix: str
    chains: dict[str, Chain]
    model: gemmi.Model
    producer: Producer | None

    def select(self, chain: str | None) -> list[Chain]:
        """The chain of that name, or all."""
        if chain is not None and chain not in self.chains:
            raise ValueError(f"{self.path} has no protein chain {chain!r}. Choose among {list(self.chains)}.")
        return list(self.chains.values()) if chain is None else [self.chains[chain]]

    def one(self, chain: str | None) -> Chain:
        first, *others = self.select(chain)
        if others:
            raise ValueError(f"{self.path} has the chains {list(self.chains)}. Choose one with 'chain'.")
        return first


def read_chains(path: PathLike) -> dict[str, Chain]:
    """The protein chains of a PDB or mmCIF file, gzipped or not, by name.

    The first model is read, and of alternate locations the most occupied. Modified amino acids within a
    chain count; waters, ligands, nucleic acids and residues of zero occupancy do not.
    """
    return read_structure(path).chains


def read_structure(path: PathLike) -> Structure:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    is_cif = re.search(r"^\s*data_", text, re.MULTILINE | re.IGNORECASE) is not None
    parsed, block = _parse(path, text, is_cif=is_cif)
    residues = _residues(parsed[0]) if len(parsed) else {}
    if not residues:
        raise ValueError(f"{path} holds no amino acid with a CA atom. Give a protein, as PDB or mmCIF.")
    producer = recognise(text, parsed, block)
    require_whole(path, text, parsed[0], producer, is_cif=is_cif)
    sequences = {entity.name: _letters(entity.full_sequence) for entity in parsed.entities}
    chains = {name: _chain(path, name, found, sequences) for name, found in residues.items()}
    return Structure(path, text, ".cif" if is_cif else ".pdb", chains, parsed[0], producer)


def _parse(path: PathLike, text: str, *, is_cif: bool) -> tuple[gemmi.Structure, gemmi.cif.Block | None]:
    if not is_cif and (stray := _STRAY_ATOM.search(text)):
        line = text.count("\n", 0, stray.start()) + 1
        raise ValueError(f"{path}, line {line}: something stands before the atom's record. Remove it.")
    form = gemmi.CoorFormat.Mmcif if is_cif else gemmi.CoorFormat.Pdb
    document = gemmi.cif.Document()
    try:
        # Columns of a PDB file count bytes. Unmerged chains keep the atoms in the file's order.
        parsed = gemmi.read_structure_string(text.encode("ascii", "replace"), False, form, document)
        parsed.setup_entities()
    except (RuntimeError, ValueError, IndexError) as error:
        problem = " ".join(str(error).split())[:200]
        raise ValueError(
            f"{path} is cut short or damaged, or is neither PDB nor mmCIF ({problem}). Get it again."
        ) from None
    return parsed, document[0] if is_cif else None


def _letters(names: list[str]) -> str:
    return gemmi.one_letter_code([gemmi.Entity.first_mon(name) for name in names]).upper()


def _letter(residue: gemmi.Residue) -> str | None:
    """None for what is not an amino acid of a chain."""
    if residue.name in _RENAMED:
        return _RENAMED[residue.name]
    if residue.het_flag == "H" and residue.entity_type != gemmi.EntityType.Polymer:
        return None
    known = gemmi.find_tabulated_residue(residue.name)
    if known is not None and known.is_amino_acid():
        return known.one_letter_code.upper().strip() or "X"
    return "X" if {"N", "CA", "C"} <= {atom.name for atom in residue} else None


def _residues(model: gemmi.Model) -> dict[str, list[_Residue]]:
    chains: dict[str, list[_Residue]] = {}
    start = 0
    for part in model:
        is_lone_ligand = len(part) == 1 and part[0].het_flag == "H" and part.name not in chains
        for residue in part:
            offsets = [offset for offset, atom in enumerate(residue) if atom.name == "CA"]
            if offsets and not is_lone_ligand and (letter := _letter(residue)):
                _add(chains.setdefault(part.name, []), residue, letter, start, offsets)
            start += len(residue)
    return chains


def _add(found: list[_Residue], residue: gemmi.Residue, letter: str, start: int, offsets: list[int]) -> None:
    offset = max(offsets, key=lambda x: residue[x].occ)
    carbon = residue[offset]
    new = _Residue(
        letter=letter,
        number=len(found) + 1 if residue.seqid.num is None else residue.seqid.num,
        insertion=residue.seqid.icode.strip(),
        position=carbon.pos.tolist(),
        b_factor=carbon.b_iso,
        atom=start + offset,
        offset=offset,
        occupancy=carbon.occ,
        entity=residue.entity_id,
        place=residue.label_seq,
    )
    has_last_number = found and (found[-1].number, found[-1].insertion) == (new.number, new.insertion)
    if carbon.has_altloc() and has_last_number:  # two amino acids at one place
        found[-1] = max(found[-1], new, key=lambda x: x.occupancy)
    else:
        found.append(new)


def _chain(path: PathLike, name: str, residues: list[_Residue], sequences: dict[str, str]) -> Chain:
    # Zero occupancy marks what was modelled but not seen, unless the program wrote it everywhere.
    residues = [x for x in residues if x.occupancy > 0] or residues
    coordinates = np.array([x.position for x in residues], dtype=np.float64)
    if (bad := ~np.isfinite(coordinates).all(1)).any():
        place = f"residue {residues[bad.argmax()].number} of chain {name!r}"
        raise ValueError(f"{path}: {place} has a coordinate that is not a number. Mend or remove it.")
    return Chain(
        name=name,
        sequence="".join(x.letter for x in residues),
        numbers=np.array([x.number for x in residues]),
        insertions=tuple(x.insertion for x in residues),
        coordinates=coordinates,
        # gemmi keeps B-factors in single precision, in which 70.1 lies below 70.1.
        b_factors=np.array([x.b_factor for x in residues], dtype=np.float64).round(4),
        _atoms=np.array([x.atom for x in residues]),
        _offsets=np.array([x.offset for x in residues]),
        _places=_places(residues, sequences.get(residues[0].entity, "")),
    )


def _places(residues: list[_Residue], sequence: str) -> dict[str, np.ndarray]:
    """Empty unless the file gives every residue a place that has its letter."""
    places = np.array([(x.place or 0) - 1 for x in residues])
    if places[0] < 0 or places[-1] >= len(sequence) or (np.diff(places) < 1).any():
        return {}
    agrees = all(sequence[place] == x.letter for place, x in zip(places, residues, strict=True))
    return {sequence: places} if agrees else {}
