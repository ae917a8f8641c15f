import itertools

import gemmi
import numpy as np
import pytest

from gespi_pipelines import protein
from gespi_pipelines.protein import pairing
from tests.pipelines.protein.made import SEQUENCE, atoms, direct_errors, helix, pdb

COLLAGEN = "GPP" * 15


def chain(sequence, places=None, numbers=None, codes=None):
    """The residues at `places` of a helix with that sequence."""
    places = np.arange(len(sequence)) if places is None else np.array(places)
    numbers = places + 1 if numbers is None else np.array(numbers)
    letters = "".join(sequence[i] for i in places)
    codes = codes or ("",) * len(places)
    return protein.Chain("A", letters, numbers, codes, helix(len(sequence))[places], places, places, places)


def matched(here, sequence, numbers, places, predicted=SEQUENCE):
    """The pairs for an experiment whose residues sit at `places` of a long helix."""
    truth = pdb(here / "e.pdb", atoms(sequence, helix(99)[places], numbers=numbers))
    chains = (protein.read_chains(x)["A"] for x in (pdb(here / "p.pdb", atoms(predicted)), truth))
    return [x.tolist() for x in protein.match_residues(*chains)]


def test_tags_gaps_mutations_and_numbering(here):
    seen = [*range(4, 14), *range(20, 38)]
    body = "".join("W" if i == 25 else SEQUENCE[i] for i in seen)
    first, second = matched(here, f"GSHM{body}HH", range(501, 535), [0, 1, 2, 3, *seen, 38, 39])
    assert (first, second) == (seen, list(range(4, 32)))


@pytest.mark.parametrize("gap", [range(7, 15), range(8, 16)])
def test_a_gap_goes_where_the_chain_is_broken(here, gap):
    # Residues 7 and 15 are both K, so the two gaps leave the same sequence.
    seen = [i for i in range(40) if i not in gap]
    assert matched(here, "".join(SEQUENCE[i] for i in seen), range(1, 33), seen)[0] == seen


@pytest.mark.parametrize("island", [11, 13, 15])
def test_numbering_places_a_piece_within_a_repeat(here, island):
    predicted = "MKTAYIAKQRWGSGSGSGSWLEERLHLIEV"
    seen = [*range(10), island, island + 1, *range(20, 30)]
    assert (
        matched(here, "".join(predicted[i] for i in seen), [i + 7 for i in seen], seen, predicted)[0] == seen
    )


@pytest.mark.parametrize(("short", "long"), [(40, 40), (30, 900), (900, 30)])
def test_another_protein_is_refused(short, long):
    generator = np.random.default_rng(0)
    for _ in range(10):
        sequences = ("".join(generator.choice(list("ACDEFGHIKLMNPQRSTVWY"), x)) for x in (short, long))
        with pytest.raises(ValueError, match="the sequences do not match"):
            protein.match_residues(*map(chain, sequences))


def test_chains_are_found_or_asked_for(here):
    pdb(here / "two.pdb", [*atoms("W" * 30), "TER", *atoms(xyz=2 * helix(40), chain="B")])
    table = protein.residue_errors(pdb(here / "p.pdb"), "two.pdb")
    np.testing.assert_allclose(table["error"], direct_errors(helix(40), 2 * helix(40)))
    with pytest.raises(ValueError, match=r"p\.pdb and chain 'A' of two\.pdb: the sequences do not match"):
        protein.residue_errors("p.pdb", "two.pdb", experimental_chain="A")
    with pytest.raises(ValueError, match=r"two\.pdb has the chains \['A', 'B'\]"):
        protein.residue_errors("two.pdb", "p.pdb")
    with pytest.raises(ValueError, match="no protein chain 'C'"):
        protein.residue_errors("two.pdb", "p.pdb", chain="C")
    assert len(protein.residue_errors("two.pdb", "p.pdb", chain="B")) == 40


@pytest.mark.parametrize("repeat", [COLLAGEN, "Q" * 45, "GGGGS" * 9])
@pytest.mark.parametrize(
    ("seen", "shift"),
    [
        ([*range(12), *range(21, 45)], 0),
        ([*range(12), *range(21, 45)], 100),
        ([*range(12), *range(21, 45)], 3),
        ([*range(3, 9), *range(15, 24), *range(30, 41)], 0),
    ],
)
def test_numbering_settles_a_pure_repeat(repeat, seen, shift):
    first, second = protein.match_residues(chain(repeat), chain(repeat, seen, np.add(seen, 1 + shift)))
    assert (first.tolist(), second.tolist()) == (seen, list(range(len(seen))))


def test_numbering_that_is_right_only_in_parts():
    sequence = SEQUENCE[:15] + COLLAGEN + SEQUENCE[15:]
    seen = [*range(21), *range(27, 36), *range(45, 85)]
    numbers = [i + 20 - (i > 5) + 1000 * (i > 70) for i in seen]
    codes = tuple("A" if i == 6 else "" for i in seen)
    assert protein.match_residues(chain(sequence), chain(sequence, seen, numbers, codes))[0].tolist() == seen


@pytest.mark.parametrize("kept", [[*range(9), *range(15, 45)], range(36), range(9, 45)])
def test_a_prediction_may_lack_residues_too(kept):
    seen = [*range(3, 24), *range(30, 42)]
    first, second = protein.match_residues(chain(COLLAGEN, kept), chain(COLLAGEN, seen))
    assert np.take(kept, first).tolist() == np.take(seen, second).tolist() == sorted({*kept} & {*seen})


@pytest.mark.parametrize(
    ("seen", "numbers"), [(range(6, 42), range(107, 143)), ([*range(12), *range(21, 45)], range(1, 37))]
)
def test_a_repeat_that_nothing_settles_is_refused(seen, numbers):
    with pytest.raises(ValueError, match="in several ways, and the numbering does not say"):
        protein.match_residues(chain(COLLAGEN), chain(COLLAGEN, seen, numbers))


def test_a_few_unsettled_residues_are_left_out(caplog):
    sequence = SEQUENCE[:20] + "GSGSGSGS" + SEQUENCE[20:]
    seen = [*range(19), 22, 23, *range(29, 48)]
    first, _ = protein.match_residues(chain(sequence), chain(sequence, seen, range(1, 41)))
    assert first.tolist() == [*range(19), *range(29, 48)]
    assert "residues 20-21 can be paired" in caplog.text


def test_the_stated_sequence_of_an_mmcif_file_settles_a_repeat(here):
    seen = range(6, 42)
    structure = gemmi.read_structure(str(pdb(here / "e.pdb", atoms(COLLAGEN[6:42], numbers=range(107, 143)))))
    structure.setup_entities()
    structure.entities[0].full_sequence = ["GLY", "PRO", "PRO"] * 15
    for residue, place in zip(structure[0][0], seen, strict=True):
        residue.label_seq = place + 1
    structure.make_mmcif_document().write_file("e.cif")
    assert protein.match_residues(chain(COLLAGEN), protein.read_chains("e.cif")["A"])[0].tolist() == [*seen]


def every_best_pair(across, down):
    """The slow twin: each alignment is written out and scored."""

    def price(last, pair):
        (h, k), (i, j) = last, pair
        prices = [2 * pairing._GAP]
        if across.ranks[i] - across.ranks[h] == down.ranks[j] - down.ranks[k]:
            prices.append(0)
        if j == k + 1:
            prices.append(down.gaps[j])
        if i == h + 1:
            prices.append(pairing._AGAINST_THE_NUMBERS if j == k + 1 else across.gaps[i])
        return min(prices)

    def score(pairs):
        same = sum(across.letters[i] == down.letters[j] for i, j in pairs)
        gaps = sum(itertools.starmap(price, itertools.pairwise(pairs)))
        total = pairing._MATCH * same + pairing._MISMATCH * (len(pairs) - same) - gaps
        return total, sum(across.labels[i] == down.labels[j] for i, j in pairs)

    def passes_a_mutation(pairs):
        """A step along the numbering must pair all that the numbering pairs."""
        return any(
            price((h, k), (i, j)) == 0
            and {*across.ranks[h + 1 : i] - across.ranks[h]} & {*down.ranks[k + 1 : j] - down.ranks[k]}
            for (h, k), (i, j) in itertools.pairwise(pairs)
        )

    alignments = [
        tuple(zip(first, second, strict=True))
        for size in range(1, len(down.letters) + 1)
        for first in itertools.combinations(range(len(across.letters)), size)
        for second in itertools.combinations(range(len(down.letters)), size)
    ]
    scores = {x: score(x) for x in alignments if not passes_a_mutation(x)}
    best = max(scores.values())
    return {pair for pairs, value in scores.items() if value == best for pair in pairs}


def test_against_every_alignment_written_out(monkeypatch):
    monkeypatch.setattr(pairing, "_GAP", 3)  # or chains this short would never have a gap
    monkeypatch.setattr(pairing, "_GAP_AT_A_BREAK", 2)
    generator = np.random.default_rng(0)
    for _ in range(25):
        predicted, experimental = (
            chain(
                "".join(generator.choice(list("GPA"), 8)), np.sort(generator.choice(8, size, replace=False))
            )
            for size in (6, 5)
        )
        pairs = pairing.best_pairs(predicted, experimental)
        expected = every_best_pair(pairing._side(predicted), pairing._experimental_side(experimental))
        assert set(zip(pairs.predicted, pairs.experimental, strict=True)) == expected


def test_chains_too_long_to_align():
    with pytest.raises(ValueError, match="too long to align"):
        protein.match_residues(chain("A" * 15_000), chain("A" * 15_000))
