"""Who wrote a structure file, told by that producer's own marks, and so what its B column holds."""

import re
from dataclasses import dataclass

import gemmi

_METHOD = re.compile("DIFFRACTION|NMR|MICROSCOPY|CRYSTALLOGRAPHY|SCATTERING", re.IGNORECASE)
# A value must follow, since converters write these records empty for any model.
_REMARKS = re.compile(
    r"^REMARK +3 .*\bR VALUE.*: *0?\.\d*[1-9]"
    r"|^REMARK +3 +PROGRAM *: *(REFMAC|PHENIX|BUSTER|CNS|SHELX|X-PLOR)"
    rf"|^REMARK 2\d\d +EXPERIMENT TYPE *:.*({_METHOD.pattern})",
    re.MULTILINE,
)
_CATEGORIES = ("_refine.", "_reflns.", "_diffrn", "_exptl_crystal", "_em_", "_pdbx_nmr_")
DECLARATION = "B-FACTORS ARE PLDDT"
"""In a remark or a comment, a user's word for a file whose marks or values mislead."""


@dataclass(frozen=True)
class Producer:
    """A program, an experiment or the user.

    Attributes:
        name: What the file is, as a message says it.
        instead: What the B column holds if it is not pLDDT.
        writes_end: Whether its PDB files close with an END line.
    """

    name: str
    instead: str | None = None
    writes_end: bool = True


def _marks(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(f"^{pattern}" for pattern in patterns), re.MULTILINE | re.IGNORECASE)


_DECLARED = _marks(rf"(REMARK[ \d]*|# *){DECLARATION}")
_PROGRAMS = {
    # The server fills in CASP's header, and names the source of each domain's parent.
    Producer("a model of Robetta", "error estimates in angstroms"): _marks(
        r"AUTHOR +\S*ROBETTA", r"METHOD +ROBETTA", r"REMARK +PARSRC\b"
    ),
    Producer("a model of MODELLER", "no measure of confidence"): _marks(
        "EXPDTA +THEORETICAL MODEL, MODELLER"
    ),
    # The ESM Atlas and its folding service. Run locally, ESMFold writes no title.
    Producer("a prediction of ESMFold", writes_end=False): _marks(r"TITLE +ESMFOLD\b"),
    # AlphaFold DB. Run locally, AlphaFold 2 and ColabFold write bare atoms.
    Producer("a prediction of AlphaFold"): _marks(r"TITLE +ALPHAFOLD\b.* PREDICTION\b"),
}


def recognise(text: str, parsed: gemmi.Structure, block: gemmi.cif.Block | None) -> Producer | None:
    """None for a file without marks. `block` is an mmCIF file's."""
    program = next((x for x, marks in _PROGRAMS.items() if block is None and marks.search(text)), None)
    if _DECLARED.search(text):
        return Producer("declared to hold pLDDT", writes_end=program is None or program.writes_end)
    # A structure that was refined from a prediction may keep that prediction's marks.
    if sign := _record_of_an_experiment(text, parsed, block):
        return _experiment(sign)
    if program is not None:
        return program
    if block is not None and _lists_plddt(block):
        return Producer("a prediction")
    if sign := _trace_of_an_experiment(parsed):
        return _experiment(sign)
    return None


def _experiment(sign: str) -> Producer:
    return Producer(f"an experimental structure (it has {sign})", "atomic displacements")


def _lists_plddt(block: gemmi.cif.Block) -> bool:
    """ModelCIF, as AlphaFold 2 and 3, AlphaFold DB and Boltz write it."""
    return any("plddt" in name.lower() for name in block.find_values("_ma_qa_metric.name"))


def _record_of_an_experiment(text: str, parsed: gemmi.Structure, block: gemmi.cif.Block | None) -> str | None:
    method = dict(parsed.info.items()).get("_exptl.method", "")
    if _METHOD.search(method):
        return f"the method {method!r:.60}"
    if parsed.resolution > 0:
        return f"a resolution of {parsed.resolution:g} angstroms"
    if block is None:
        return "remarks on a measurement or its refinement" if _REMARKS.search(text) else None
    for category in block.get_mmcif_category_names():
        if category.startswith(_CATEGORIES) and _is_filled(block, category):
            return f"the records {category.rstrip('.')!r:.60}"
    return None


def _is_filled(block: gemmi.cif.Block, category: str) -> bool:
    columns = block.get_mmcif_category(category)
    return any(any(values) for name, values in columns.items() if not name.endswith(("id", "ordinal")))


def _trace_of_an_experiment(parsed: gemmi.Structure) -> str | None:
    """What outlives a header. A simulation's box has no symmetry, and its waters have no B-factors."""
    group = parsed.find_spacegroup()
    if parsed.cell.is_crystal() and group is not None and group.number > 1:
        return f"a crystal's cell, in {group.hm}"
    waters = set[float]()
    for chain in parsed[0]:
        for residue in chain:
            if residue.is_water():
                waters.add(residue[0].b_iso)
            elif (carbon := residue.find_atom("CA", "*")) is None:
                continue
            elif carbon.aniso.nonzero():
                return "anisotropic B-factors"
            elif carbon.has_altloc() and 0 < carbon.occ < 1:
                return "alternate locations"
    return "waters with B-factors of their own" if len(waters) > 1 else None
