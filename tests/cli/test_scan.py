import csv
import json

import pytest
import torch
from matplotlib.colors import to_rgb

import gespi_torch as gt
from gespi_pipelines.heads import plot_scan

CLASSES = ("cat", "dog, small", "car")
LEVELS = ("--alpha", 0.1, "--epsilon", 0.05, "--permutations", 499)


def head_scores(count, seed, **changes):
    """Three layers of four heads. For the concept "animal", L2H1 is higher on animals, and L0H3 a little."""
    labels = torch.arange(3).repeat_interleave(count)
    scores = torch.randn(3 * count, 2, 3, 4, generator=torch.Generator().manual_seed(seed))
    scores[labels < 2, 1, 2, 1] += 4
    scores[labels < 2, 1, 0, 3] += 0.8
    ids = [f"{CLASSES[label][:3]}/{('in', 'out')[i % 2]}/{i}.png" for i, label in enumerate(labels)]
    fields = {"ids": ids, "classes": CLASSES, "details": {"concepts": ["red", "animal"]}} | changes
    return gt.ScoreFile(scores, labels, **fields)


@pytest.fixture
def scan(gespi, tmp_path):
    def run(*options, synthetic=None, x=("cat",), y="car", concept=("--concept", "animal")):
        gt.save_scores(tmp_path / "real", head_scores(12, 0))
        gt.save_scores(tmp_path / "synthetic", synthetic or head_scores(60, 1))
        groups = [part for name in x for part in ("--x", name)]
        return gespi(
            "scan", tmp_path / "real", tmp_path / "synthetic", *groups, "--y", y, *concept, *LEVELS, *options
        )

    return run


def groups_of(file, x=(0,)):
    scores = file.scores[:, 1].movedim(0, -1)
    return scores[..., torch.isin(file.labels, torch.tensor(x))], scores[..., file.labels == 2]


def test_a_scan_is_permutation_scan_with_a_table_and_a_picture(scan, tmp_path):
    code, printed, _ = scan("--seed", 3, "--out", tmp_path / "scan", x=("cat", "dog, small"))
    both = (groups_of(file, (0, 1)) for file in (head_scores(12, 0), head_scores(60, 1)))
    expected = gt.permutation_scan(*both, alpha=0.1, epsilon=0.05, permutations=499, seed=3)
    assert code == 0
    assert "L2H1 real alone" in " ".join(printed.split())
    assert "any false rejection is at most 0.15" in printed
    record = json.loads((tmp_path / "scan/heads.json").read_text())
    assert expected.to_dict().items() <= record.items()
    assert (record["n"], record["n_synthetic"]) == ([24, 12], [120, 60])
    rows = list(csv.DictReader((tmp_path / "scan/heads.csv").read_text().splitlines()))
    assert [float(row["p_real"]) for row in rows] == expected.p_real.flatten().tolist()
    assert (rows[9]["name"], rows[9]["finding"]) == ("L2H1", "real")
    assert (tmp_path / "scan/heads.png").read_bytes().startswith(b"\x89PNG")


def test_one_head_is_the_plain_permutation_test(scan):
    record = json.loads(scan("--head", "l0h3", "--seed", 1, "--json")[1])
    both = ([x[0, 3] for x in groups_of(file)] for file in (head_scores(12, 0), head_scores(60, 1)))
    expected = gt.permutation_test(*both, alpha=0.1, epsilon=0.05, permutations=499, seed=1)
    (row,) = record["heads"]
    assert (row["name"], row["p_real"], row["p_pooled"]) == ("L0H3", expected.p_real, expected.p_pooled)


def test_draws_are_repeatable_and_the_same_classes_are_split(scan):
    first, again, other = (scan("--n", 5, "--n-synthetic", 0, "--seed", x, "--json")[1] for x in (1, 1, 2))
    assert first == again
    assert json.loads(first)["heads"][0]["mean_x"] != json.loads(other)["heads"][0]["mean_x"]
    record = json.loads(scan("--json", y="cat")[1])
    assert (record["n"], record["n_synthetic"]) == ([6, 6], [30, 30])
    halves, whole = record["heads"][0], float(head_scores(12, 0).scores[:12, 1, 0, 0].mean())
    assert (halves["mean_x"] + halves["mean_y"]) / 2 == pytest.approx(whole, abs=1e-6)


def test_step_down_and_strata_are_those_of_permutation_scan(scan, tmp_path):
    files = head_scores(12, 0), head_scores(60, 1)
    rows = [f"C:\\photos\\{name.replace('/', chr(92))},9,{name.split('/')[1]}" for name in files[0].ids[::-1]]
    (table := tmp_path / "strata.csv").write_text("\n".join(["path,label,place", *rows]))
    places = [[name.split("/")[1] for name in file.ids] for file in files]
    real, synthetic = ((own[: len(own) // 3], own[-len(own) // 3 :]) for own in places)
    for options, strata in (
        (("--strata", table, "--synthetic-strata", "folders"), (real, synthetic)),
        (("--strata", "folders"), (real, (["(synthetic)"] * 60,) * 2)),
        ((), None),
    ):
        record = json.loads(scan("--step-down", "--seed", 3, "--json", *options)[1])
        expected = gt.permutation_scan(
            *map(groups_of, files),
            alpha=0.1,
            epsilon=0.05,
            permutations=499,
            seed=3,
            step_down=True,
            strata=strata,
        )
        assert expected.to_dict().items() <= record.items()
        assert record["strata"] == (strata and {"in": [6, 6], "out": [6, 6]})
    table.write_text("\n".join(["path,label,place", *rows[:-1]]))
    assert "no stratum for the image 'cat/in/0.png'" in scan("--strata", table)[2]
    table.write_text("\n".join(["path,label,place,notes", *rows[:-1], rows[-1].replace(",in", ",In")]))
    assert "has the strata 'In', 'in'" in scan("--strata", table)[2]


def test_only_the_layers_that_were_ablated_are_tested(gespi, tmp_path):
    for name, count in (("real", 12), ("synthetic", 20)):
        gt.save_scores(
            tmp_path / name, head_scores(count, count, provenance={"measure": "ablation", "layers": [2]})
        )
    command = (
        "scan",
        tmp_path / "real",
        tmp_path / "synthetic",
        "--x=cat",
        "--y=car",
        "--concept=animal",
        *LEVELS,
    )
    heads = json.loads(gespi(*command, "--json")[1])["heads"]
    assert [row["name"] for row in heads] == ["L2H0", "L2H1", "L2H2", "L2H3"]
    assert "L0H1 was not ablated" in gespi(*command, "--head", "L0H1")[2]


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        (("--strata-column", "place"), {}, "go with --strata"),
        (("--head", "L22H6"), {}, "from L0H0 to L2H3"),
        (("--n", 13), {}, "--n 13 needs 13 images"),
        ((), {"concept": ()}, "several concepts"),
        ((), {"x": ("cat,car",)}, "'car' is in both"),
        ((), {"synthetic": head_scores(5, 1, classes=("cat", "dog", "bus"))}, "synthetic has no class 'car'"),
        ((), {"synthetic": head_scores(5, 1, provenance={"model": "B"})}, "--allow-different-provenance"),
        ((), {"synthetic": gt.ScoreFile([1.0, 2.0])}, "holds no head scores"),
    ],
)
def test_bad_input_is_named(scan, options, changes, message):
    code, _, error = scan(*options, **changes)
    assert code == 2
    assert message in error


def test_the_picture_puts_each_finding_in_its_place():
    def grid(*places):
        marks = torch.zeros(2, 3, dtype=torch.bool)
        marks[tuple(zip(*places, strict=True))] = True
        return marks

    decision = gt.Decision(
        only_real=grid((0, 1), (1, 1)), guardrail=grid((0, 1), (1, 1), (1, 2)),
        pooled=grid((0, 1), (1, 2), (1, 0)), gespi=grid((0, 1), (1, 2)),
        p_real=torch.ones(2, 3), p_pooled=torch.ones(2, 3),
        alpha=0.1, epsilon=0.05, guardrails="one-sided", error="the error",
    )  # fmt: skip
    figure = plot_scan(decision)
    assert [line.get_xydata().tolist() for line in figure.axes[0].lines] == [
        [[1, 0]],
        [[2, 1]],
        [[1, 1]],
        [[0, 1]],
    ]
    assert [text.get_text() for text in figure.legends[0].texts] == [
        "found from real data alone (1)",
        "gained from synthetic data (1)",
        "lost to synthetic data (1)",
        "pooled run only: not found (1)",
        "not found (2)",
    ]
    assert tuple(figure.axes[0].collections[0].get_array()[1, 2]) == to_rgb("#009E73")
