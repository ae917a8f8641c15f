"""A column is chosen only when no other could be meant."""

import pytest

from gespi_torch.files import columns
from gespi_torch.files.data import Data
from gespi_torch.files.read import read_table
from gespi_torch.files.successes import count_successes


def beside(first, name, texts):
    rows = [f"p{i};{31 + 7 * i % 11};{texts[i % len(texts)]}\n" for i in range(6)]
    return f"id;{first};{name}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("texts", "why"),
    [
        *((x.split("|"), "units") for x in ("3.5%|12%", "%3,5|%12", "3 кг|4,5 кг", "$1,200|$3", "<0.01|<5")),
        *(
            (x.split("|"), "units")
            for x in ("kr 3,50|kr 9,00", "3 ± 1|4 ± 2", "900ms|1.2s", "0:01:23|0:02:00")
        ),
        *((x.split("|"), "yes and no") for x in ("WAHR|FALSCH", "tak|nie|", "ИСТИНА", "是|否")),
        (["tensor(0.5)", "np.float64(1.5)"], "units"),
        (["=B2-C2", "=ABS(B3)"], "formulas without values"),
        *((x.split("|"), "empty") for x in ("", "NA", "#WERT!|", "k.A.")),
    ],
)
def test_a_rival_is_listed(texts, why, saved):
    with pytest.raises(ValueError, match=rf"'age', 'Fehler' \([^)]*{why}"):
        columns.score_column(read_table(saved(beside("age", "Fehler", texts))))


@pytest.mark.parametrize(
    ("first", "name", "texts"),
    [
        ("age", "day", ["2024-01-02", "3 May 2024", "1/2/24", "01.02.2024"]),
        ("age", "at", ["12:30:05", "13:00:00"]),
        ("age", "picture", ["1.jpg", "2.jpg"]),
        ("age", "form", ["5a", "7b"]),
        ("age", "transcript", ["NM_001.2", "NM_345.1"]),
        ("age", "phone", ["+49 30 1234567", "(555) 123-4567"]),
        ("age", "site", ["north", "south"]),
        ("age", "sex", ["F"]),
        ("age", "language", ["da", "da", "en"]),
        ("age", "notes", [""]),
        ("age", "", [""]),
        ("score", "site", [""]),
        ("score", "size", ["7B", "13B"]),
        ("score", "at", ["08:15", "09:30", "10:45", "11:00", "12:10"]),
        ("score", "Raucher", ["ja", "nein"]),
    ],
)
def test_what_is_no_rival(first, name, texts, saved):
    assert columns.score_column(read_table(saved(beside(first, name, texts)))) == first


def test_a_name_does_not_settle_between_two_scores(saved):
    rivals = {"abs_error": ["NA"], "index": ["0.5", "0.7"], "Fehler": ["1%", "2%", "4%", "7%"]}
    for name, texts in rivals.items():
        with pytest.raises(ValueError, match="several columns"):
            columns.score_column(read_table(saved(beside("score", name, texts))))


def test_units_are_not_dropped_as_gaps(saved):
    table = read_table(saved("v\n3%\n4%\n5%\n0.06\n"))
    with pytest.raises(ValueError, match="row 2, column 'v': '3%' has a percent sign"):
        table.complete(numbers=["v"])


@pytest.mark.parametrize(
    "text",
    [
        '"","X","v"\n"1",1,0.5\n"2",2,0.7\n"3",3,0.1\n',
        '"","X.1","X","v"\n"1",1,1,0.5\n"2",2,2,0.7\n"3",3,3,0.1\n',
        '"","X","score"\n"1",9,0.5\n"2",4,0.7\n"3",7,0.1\n',
        "...1,...2,v\n1,1,0.5\n2,2,0.7\n3,3,0.1\n",
        '"","X"\n"1",1\n"2",2\n"3",3\n',
    ],
)
def test_an_index_saved_again(text, saved):
    table = read_table(saved(text))
    assert columns.score_column(table) == table.columns[-1]


@pytest.mark.parametrize("values", ["WAHR FALSCH", "jah ei", "cured ill", "1 2", "x ", "NA NA"])
def test_any_two_values_could_be_the_outcome(values, saved):
    yes, no = values.split(" ")
    text = "id;weiblich;geheilt\n" + "".join(f"p{i};{i % 2};{yes if i else no}\n" for i in range(6))
    with pytest.raises(ValueError, match="could be the outcome: 'weiblich', 'geheilt'"):
        count_successes(Data("real", saved(text)))


def test_outcomes(saved):
    def count(text, success=None):
        return count_successes(Data("real", saved(text)), success)

    assert count("FALSCH\nWAHR\nWAHR\n") == (2, 3)
    assert count("sex,group,ok\nm,a,1\nf,b,0\nf,a,1\n") == (2, 3)
    assert count("G,site,notes,geheilt\nm,x,,1\nw,y,redo,0\nw,x,redo,1\n") == (2, 3)
    assert count("ΨΕΥΔΕΣ\nΑΛΗΘΕΣ\nΑΛΗΘΕΣ\n") == (2, 3)  # noqa: RUF001
    assert count("site,success\nA,1\nB,0\nA,1\n") == (2, 3)
    assert count("female,terve\n0,jah\n1,ei\n1,Jah\n", "jah") == (2, 3)
    with pytest.raises(ValueError, match=r"holds 'jah', 'ei'\. Say which is a success"):
        count("id,terve\na,jah\nb,ei\nc,jah\n")
    with pytest.raises(ValueError, match="row 5, column 'terve': 'jha' is neither 'jah' nor 'ei'"):
        count("id,terve\na,jah\nb,ei\nc,ei\nd,jha\n", "jah")
