"""Rows of totals, means and deviations are found in any language, and true points are not taken for them."""

import numpy as np
import pandas as pd
import pytest

from gespi_torch.files.read import read_table
from gespi_torch.files.table import Reading

POINTS = np.random.default_rng(0).gamma(2, size=20).round(3)
SUM, MEAN, SD = (round(float(x), 3) for x in (POINTS.sum(), POINTS.mean(), POINTS.std(ddof=1)))
BARE = "".join(f"{x}\n" for x in POINTS)
NAMED = "".join(f"p{i},{x}\n" for i, x in enumerate(POINTS))
NUMBERED = "".join(f"{i + 1},{x}\n" for i, x in enumerate(POINTS))
WORDED = "".join(f"{chr(65 + i)}nna,{x}\n" for i, x in enumerate(POINTS))
DROP = Reading(summary_rows="drop")


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (f"id,v\n{NAMED}Kokku,{SUM}\n", "row 22"),
        (f"id,v\n{NAMED},{SUM:.1f}\n", "row 22"),
        (f"id,v\n{NAMED}p20,{SUM}\n", "row 22"),
        (f"id,v\n{NAMED}Kokku,{SUM + 0.002:.3f}\n", "row 22"),  # of the numbers before they were rounded
        (f"id,v\nKokku,{SUM}\n{NAMED}", "row 2"),
        (f"id,v\nKokku,{SUM}\n{NAMED}Kokku,{SUM}\n", "rows 2 and 23"),
        (f"v\n{BARE}{SUM}\n", "row 22"),
        (f"v\n{SUM}\n{BARE}", "row 2"),
        (f"id,v\n{WORDED}Kokku,{SUM}\n", "row 22"),
        (f"id,v\n{WORDED}平均,{MEAN}\n", "row 22"),
        (f"id,v\n{WORDED}औसत,{MEAN}\n", "row 22"),
        (f"id,v\n{NAMED}Vidurkis,{MEAN:.1f}\n", "row 22"),
        (f"Proband,v\n{NUMBERED},{MEAN}\n", "row 22"),
        (f"id,v\n{NAMED}SN,{SD}\n", "row 22"),
        (f"v\n{BARE}{MEAN}\n{SD}\n", "rows 22 and 23"),
        (f"v\n{BARE}\n{MEAN}\n", "row 23"),
        (f"v\n{BARE}{POINTS.mean():.9f}\n", "row 22"),
        (f"id,v\n{NAMED}n,20\nVid,{MEAN}\nMax,{POINTS.max()}\nSource: lab,\n", "rows 22, 23, 24 and 25"),
        (f"id;v\n{NAMED.replace(',', ';')}Kokku;{SUM}\n".replace(".", ","), "row 22"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_summary_is_named_or_dropped(text, rows, saved):
    with pytest.raises(ValueError, match=rf"is the .* of the other rows\. Remove {rows}\."):
        read_table(saved(text))
    table = read_table(saved(text), DROP)
    assert table.numbers("v").tolist() == POINTS.tolist()
    assert table.account().left_out == rows.count(",") + rows.count("and") + 1


@pytest.mark.parametrize(
    "text",
    [
        f"v\n{BARE}{MEAN}\n",
        f"id,v\n{NAMED}p20,{MEAN}\n",
        f"id,v\n{NAMED}p20,{POINTS.mean()}\n",
        f"id,v\n{WORDED}Zoe,{MEAN}\n",
        f"id,v\n{NAMED}control,1.234\n",
        f"id,v\n{NAMED},1.234\n",
        f"v\n{BARE}{2 * SUM}\n",
        "v\n1\n2\n3\n6\n",
        "v\n0\n0\n0\n0\n0\n0\n2.375\n2.375\n",
        "v\n1\n0.5\n0.25\n0.125\n",
        "state,v\nAL,3\nCA,5\nNY,4\nOH,4\nTX,2\nSD,4\n",
        "id,v\np0,0\np1,0\np2,0\np3,0\np4,1\nctrl_5,1\n",
        "id,a,b\np0,10,1\np1,20,2\np2,30,3\np3,40,4\n,50,5\n",
        "id,a,b\np0,0,1\np1,0,0\np2,0,1\np3,1,1\ncontrol,0,1\n",
        "v\n100\n200\n300\n600\n",
        "id,v\np1,5\np2,5\np3,5\nx,5\n",
        "id,v\np1,0\np2,0\np3,0\n,0\n",
        "v\n1e-30\n2e-40\n1e-50\n3e-60\n0\n4e-70\n",
        "v\n" + "".join(f"{2**i}\n" for i in range(14)),
        "id,a,b\np1,-1,-1\np2,1,-1\np3,-1,1\np4,1,1\np5,0,0\n",
    ],
    ids=lambda value: "",
)
def test_points_are_read(text, saved):
    assert len(read_table(saved(text), DROP)) == text.count("\n") - 1


def test_ordinary_tables_are_read(saved):
    generator = np.random.default_rng(1)
    for size in [3, 5, 8, 20] * 10:
        values = {
            "rounded": generator.normal(10, 2, size).round(1),
            "rating": generator.integers(1, 6, size),
            "count": generator.poisson(0.5, size),
            "label": np.sort(generator.choice(["cat", "dog", "owl"], size)),
        }
        frame = pd.DataFrame(values).iloc[:, generator.integers(3) :]
        assert len(read_table(saved(frame.to_csv(index=False)))) == size


@pytest.mark.parametrize("size", [4, 20])
def test_all_that_pandas_describes(size, saved):
    points = pd.Series(POINTS[:size], [f"p{i}" for i in range(size)], name="v")
    text = pd.concat([points, points.describe()]).to_csv()
    assert read_table(saved(text), DROP).numbers("v").tolist() == points.tolist()


def test_a_total_that_lies_among_signed_points(saved):
    text = "v\n0.1257\n-0.1321\n0.6404\n0.1049\n-0.5357\n0.3616\n-1.304\n0.9471\n0.2079\n"
    assert len(read_table(saved(text), DROP)) == 8


@pytest.mark.parametrize(
    "columns",
    [
        {"v": [*POINTS, MEAN], "label": [*"0112" * 5, ""]},
        {"id": [*range(20), "wastani"], "v": np.r_[POINTS, POINTS.mean()] * 1e-15},
        {"id": [*range(20), "accuracy"], "v": [1] * 13 + [0] * 7 + [65]},
    ],
    ids=["no label", "tiny", "per cent"],
)
def test_other_means(columns, saved):
    assert len(read_table(saved(pd.DataFrame(columns).to_csv(index=False)), DROP)) == 20


def test_a_point_beside_a_summary_stays_though_it_is_the_least(saved):
    rows = "".join(f"p{i},{x}\n" for i, x in enumerate([0, 2.5, 1.25, 0, 3.75, 1.5, 0.25, 0]))
    assert len(read_table(saved(f"id,v\n{rows},9.25\n"), DROP)) == 8


def test_keeping_is_the_way_out(saved):
    assert len(read_table(saved(f"v\n{BARE}{SUM}\n"), Reading(summary_rows="keep"))) == 21


def test_subtotals_are_never_dropped_in_part(saved):
    first, second = POINTS[:10].sum(), POINTS[10:].sum()
    rows = [f"p{i},{'AB'[i // 10]},{x}\n" for i, x in enumerate(POINTS)]
    body = f"id,site,v\n{''.join(rows[:10])}A kokku,,{first:.3f}\n{''.join(rows[10:])}B kokku,,{second:.3f}\n"
    for text in body, f"{body}Kokku,,{SUM}\n":
        with pytest.raises(ValueError, match="Remove every such row"):
            read_table(saved(text), DROP)


def test_a_long_table_and_other_kinds(saved):
    values = np.random.default_rng(2).normal(5, size=70_000)
    frame = pd.DataFrame({"v": [*values, values.mean(), values.std(ddof=1)]})
    short = pd.DataFrame({"v": [*POINTS, SUM]})
    assert len(read_table(saved(frame.to_parquet()), DROP)) == 70_000
    assert len(read_table(saved(short.to_json(orient="records")), DROP)) == 20
