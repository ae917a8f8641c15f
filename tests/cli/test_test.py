import re

import numpy as np
import pandas as pd
import pytest

import gespi_torch as gt
from tests.cli import deciding
from tests.cli.deciding import LEVELS, agrees

command = deciding.command
BOTH = "real.csv synthetic.csv"
RNG = np.random.default_rng(1)
REAL, SYNTHETIC = (RNG.normal(1, size=9), RNG.normal(size=7)), (RNG.normal(1, size=30), RNG.normal(size=40))
PAIRS = (REAL[0][:7], REAL[1]), (SYNTHETIC[0], SYNTHETIC[1][:30])


def long(x, y):
    return {"value": [*y, *x], "group": ["control"] * len(y) + ["drug"] * len(x)}


def test_permutation(command):
    line = f"test permutation {BOTH} --permutations 99 --seed 3"
    expected = gt.permutation_test(REAL, SYNTHETIC, permutations=99, seed=3, **LEVELS)
    wide = {"Control": pd.Series(SYNTHETIC[1]), "Drug": pd.Series(SYNTHETIC[0])}
    assert "Name the first with --x" in command.error(line, real=long(*REAL), synthetic=wide)
    assert agrees(command.json(f"{line} --x drug"), expected)
    assert agrees(command.json(f"{line} --y control", synthetic=long(*SYNTHETIC)), expected)
    np.savez("synthetic.npz", control=SYNTHETIC[1], drug=SYNTHETIC[0])
    assert agrees(command.json(f"{line} --x drug".replace("synthetic.csv", "synthetic.npz")), expected)
    extra = pd.DataFrame(long(*SYNTHETIC)).to_csv(index=False) + "5,Drug\n"
    assert "has the group 'Drug'" in command.error(f"{line} --x drug", synthetic=extra)
    assert agrees(command.json(f"{line} --x drug --y control"), expected)
    assert "row 3, column 'x'" in command.error(line, real="x,y\n1,2\n,3\n4,5\n")


def test_a_printed_seed_repeats_the_result(command):
    real, synthetic = ({"y": y, "x": x} for x, y in PAIRS)
    line = f"test permutation {BOTH} --paired --permutations 99"
    text = command.text(line, real=real, synthetic=synthetic)
    seed = int(re.search(r"seed (\d+)", text)[1])
    assert command.text(f"{line} --seed {seed}") == text
    assert repr(gt.permutation_test(*PAIRS, paired=True, permutations=99, seed=seed, **LEVELS)) in text


def test_binomial(command):
    expected = gt.binomial_test((7, 9), (60, 100), p=0.4, **LEVELS)
    assert agrees(command.json("test binomial 7/9 60/100 --p 0.4"), expected)
    real = {"id": range(9), "seconds": REAL[0], "passed": ["Yes"] * 7 + ["no"] * 2}
    counts = "successes,total\n20,50\n40,50\n"
    assert agrees(command.json(f"test binomial {BOTH} --p 0.4", real=real, synthetic=counts), expected)
    assert "row 3, column 1: '2' is not yes/no" in command.error(f"test binomial {BOTH}", real="1\n0\n2\n")
    assert "more successes" in command.error("test binomial 9/7 1/2")
    assert "without --randomized" in command.error("test binomial 7/9 1/2 --seed 1")
    assert command.json("test binomial 7/9 1/2 --randomized --seed 1")["seed"] == 1


def test_win_rate_matches_models_by_name(command):
    expected = gt.win_rate_test(*PAIRS, **LEVELS)
    real, synthetic = {"new": PAIRS[0][0], "old": PAIRS[0][1]}, {"old": PAIRS[1][1], "new": PAIRS[1][0]}
    assert "--a" in command.error(f"test win-rate {BOTH}", real=real, synthetic=synthetic)
    assert agrees(command.json(f"test win-rate {BOTH} --a new"), expected)
    for name, pair in zip("ab", PAIRS, strict=True):
        gt.save_scores(name, gt.ScoreFile(np.stack(pair, 1)))
    assert agrees(command.json("test win-rate a b"), expected)
    text = command.text(
        f"test win-rate {BOTH}", real="a,b\nTRUE,FALSE\nTRUE,TRUE\n", synthetic="B,A\nyes,no\n"
    )
    assert "Real: 1 wins, 0 losses, 1 ties. Synthetic: 0 wins, 1 losses" in text
    assert "untied pairs are needed" in text


def test_median(command):
    line = f"test median {BOTH} --median 2 --alternative less"
    printed = command.json(line, real={"gain": REAL[0]}, synthetic={"gain": SYNTHETIC[0]})
    assert agrees(printed, gt.median_test(REAL[0], SYNTHETIC[0], median=2, alternative="less", **LEVELS))


def test_outlier(command):
    files = {
        "real": {"score": [*REAL[1], 50], "outlier": [0] * 7 + [1]},
        "synthetic": {"score": SYNTHETIC[1]},
        "new": "id,score\nplain,0\nodd,9\n",
    }
    printed = command.json(f"test outlier {BOTH} new.csv --trim 0.1", **files)
    assert agrees(printed, gt.outlier_test(REAL[1], SYNTHETIC[1], [0, 9], trim=0.1, **LEVELS))
    assert (printed["ids"], printed["gespi"]) == (["plain", "odd"], [False, True])
    assert re.search(r"odd +9 +- +reject +reject +reject", command.text(f"test outlier {BOTH} new.csv"))


@pytest.mark.parametrize(
    "words", [("0", "1"), ("no", "yes"), ("inlier", "outlier"), ("Normal", "Anomaly"), ("FALSE", "TRUE")]
)
def test_outliers_are_left_out_however_they_are_marked(command, words):
    expected = gt.outlier_test(range(12), SYNTHETIC[1], [0, 20], **LEVELS)
    assert expected.gespi.tolist() == [False, True]
    values, marks = np.array([*range(12), 50.0, 60.0]), np.array([0] * 12 + [1, 1])
    real = {"score": values, "Is Outlier": np.array(words)[marks]}
    files = {"real": real, "synthetic": {"score": SYNTHETIC[1]}, "new": "score\n0\n20\n"}
    assert agrees(command.json(f"test outlier {BOTH} new.csv", **files), expected)
    for labels, classes in (marks, words), (1 - marks, words[::-1]), (marks, ()):
        gt.save_scores("stored", gt.ScoreFile(values, labels, classes=classes))
        assert agrees(command.json("test outlier stored synthetic.csv new.csv"), expected)


def test_marks_that_name_no_outlier_are_refused(command):
    files = {"synthetic": "score\n1\n", "new": "score\n2\n"}
    for real in "score,outlier\n1,inlier\n2,inlier\n3,odd\n", "score,outlier\n1,ok\n2,ok\n3,odd\n":
        assert "column 'outlier'" in command.error(f"test outlier {BOTH} new.csv", real=real, **files)
    for labels, classes, named in ([0, 1], ["cat", "dog"], "'cat'"), ([1, 2], [], "'2'"):
        gt.save_scores("stored", gt.ScoreFile([1.0, 2.0], labels, classes=classes))
        assert f"the label {named}" in command.error("test outlier stored synthetic.csv new.csv")


@pytest.mark.parametrize("marks", [[2, 2, 2, 1], [1, 1, 1, 2], [-1, -1, -1, 1], [1, 1, 1, -1], [2, 2, 2, 2]])
def test_other_codes_are_refused_whichever_is_commonest(command, marks):
    files = {"real": {"score": range(4), "outlier": marks}, "synthetic": "score\n1\n", "new": "score\n2\n"}
    assert "marks neither" in command.error(f"test outlier {BOTH} new.csv --column score", **files)


def test_a_column_of_scores_may_be_called_anomaly(command):
    files = {"real": {"anomaly": REAL[1]}, "synthetic": {"anomaly": SYNTHETIC[1]}, "new": "anomaly\n0\n1\n"}
    expected = gt.outlier_test(REAL[1], SYNTHETIC[1], [0, 1], **LEVELS)
    assert agrees(command.json(f"test outlier {BOTH} new.csv", **files), expected)


def test_many_points_show_the_flagged_ones(command):
    files = {"real": {"score": range(19)}, "synthetic": "1\n", "new": {"score": [0] * 99 + [99]}}
    lines = command.text(f"test outlier {BOTH} new.csv", **files).splitlines()
    assert lines[-2].split()[:2] == ["101", "99"]
    assert lines[-1].startswith("99 more")


def test_multiple(command):
    real, pooled = [0.01, 0.06, 0.5], [0.001, 0.002, 0.9]
    expected = gt.multiple_test(real, pooled, "hochberg", **LEVELS)
    line = "test multiple real.csv --method hochberg"
    assert agrees(command.json(line, real={"P pooled": pooled, "P real": real}), expected)
    files = {"real": {"gene": list("abc"), "p": real}, "pooled": {"gene": list("cba"), "p": pooled[::-1]}}
    assert agrees(command.json(f"{line} pooled.csv", **files), expected)
    assert "hypothesis 'c'" in command.error(f"{line} pooled.csv", pooled="gene,p\na,0.1\nb,0.2\nd,0.3\n")
    assert "row 3, column 'p': '2' is not a p-value" in command.error(
        f"{line} pooled.csv", pooled="p\n1\n2\n"
    )
    files = {"real": "p\n0.1\nNA\n0.3\n", "pooled": "p\nNA\n0.2\n0.3\n"}
    assert "cannot be matched" in command.error(f"{line} pooled.csv --drop-missing", **files)


def test_what_was_read_is_said(command):
    rows = "p1,drug,1.5\np2,drug,2.25\np3,control,0.5\np4,control,1.75\np5,other,7.5\n"
    files = {"real": f"id,group,gain\n{rows}Kokku,,13.5\n", "synthetic": f"id,group,gain\n{rows}"}
    line = f"test permutation {BOTH} --x drug --y control --permutations 9"
    assert "Remove row 7, or give --summary-rows drop" in command.error(line, **files)
    line += " --summary-rows drop"
    assert "Read 4 rows of real.csv, leaving out 2 more: columns 'gain', 'group'." in command.text(line)
    read = {"file": "synthetic.csv", "rows": 4, "columns": ["gain", "group"], "left_out": 1}
    assert command.json(line)["read"]["synthetic"] == read


def test_dropping_is_advised_only_where_it_helps(command):
    line = f"test permutation {BOTH} --paired"
    assert "--drop-missing" in command.error(line, real="x,y\n1,2\nNA,3\n", synthetic="x,y\n1,2\n")
    for real in "x,y\n1,2\ninf,3\n", "x,y\nNA,2\nNA,3\n":
        assert "--drop-missing" not in command.error(line, real=real)


def test_success_names_the_outcome(command):
    files = {"real": "terve\njah\nei\njah\n", "synthetic": "terve\nei\nei\n"}
    printed = command.json(f"test binomial {BOTH} --success jah", **files)
    assert printed["successes"] == {"real": 2, "synthetic": 0}
    assert "No row holds 'ja'" in command.error("test binomial 1/2 synthetic.csv --success ja")
