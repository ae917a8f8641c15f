import csv
import io

import pandas
from rich.cells import cell_len

from gespi_torch.report.grids import number
from gespi_torch.report.tables import print_summary, summary_csv, summary_frame
from tests.report.made_up import AWKWARD, binomial, given, uniform


def test_the_csv_holds_every_digit_of_the_summary_and_the_swept_settings():
    points = [({"epsilon": e, "method": "holm", "pair": [1, 2]}, binomial(epsilon=e)) for e in (0.01, 0.1)]
    read = pandas.read_csv(io.StringIO(summary_csv(points)), dtype=str)
    expected = pandas.concat(
        [x.summary().assign(epsilon=at["epsilon"], sweep_method="holm", pair="[1, 2]") for at, x in points],
        ignore_index=True,
    )
    pandas.testing.assert_frame_equal(read.astype(expected.dtypes), expected, check_exact=True)
    pandas.testing.assert_frame_equal(summary_frame(points), expected, check_exact=True)


def test_a_spreadsheet_runs_no_name():
    results = given({"@metric": {"+method": -uniform(5, 5)}}, groups=AWKWARD)
    rows = list(csv.DictReader(io.StringIO(summary_csv([({"=name": "-A1"}, results)]))))
    assert [row["group"] for row in rows[:4]] == [*AWKWARD[:2], "'=1+1", "red\\x1b[31m"]
    assert (rows[0]["metric"], rows[0]["method"], rows[0]["'=name"]) == ("'@metric", "'+method", "'-A1")
    assert float(rows[0]["mean"]) < 0


def test_the_terminal_gets_whole_numbers_and_plain_names_within_80_columns(capsys):
    names = [*AWKWARD, "[bold]x[/bold]", "猫" * 30]
    values = {
        f"a method of my own, number {i}": uniform(9, 7, seed=i) * 10.0 ** (2 * i - 6) for i in range(9)
    }
    print_summary([({}, given({"cost": values}, groups=names))])
    out = capsys.readouterr().out
    assert max(map(cell_len, out.splitlines())) <= 80
    assert "\x1b" not in out
    assert "[bold]x[/bold]" in out
    assert {number(mean) for x in values.values() for mean in x.mean(0).tolist()} <= set(out.split())


def test_a_wide_sweep_keeps_each_number_under_its_method(capsys):
    points = [({f"setting_{i}": n for i in range(4)}, binomial(n=n)) for n in (20, 80)]
    print_summary(points)
    lines, found = capsys.readouterr().out.splitlines(), {}
    for index in (i for i, line in enumerate(lines) if line.startswith("setting_0")):
        found |= dict(zip(lines[index].split(), lines[index + 2].split(), strict=True))
    assert max(map(len, lines)) <= 80
    assert all(found[row.method] == f"{row.mean:.4f}" for row in points[1][1].summary().itertuples())


def test_a_sweep_shows_the_worst_group(capsys):
    coverage = uniform(10, 3) * 0 + 0.9
    coverage[:, 1] = 0.6
    print_summary([({"n": n}, given({"coverage": {"gespi": coverage}})) for n in (1, 2)])
    overall, worst, *_, said = capsys.readouterr().out.split("\n\n")
    assert overall.split()[-1] == "0.8000"
    assert worst.split()[-1] == "0.6000"
    assert "mean coverage is at least 0.93" in said
