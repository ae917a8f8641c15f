# ruff: noqa: RUF001 - these are words of many scripts
"""Words in other languages. None is relied on: an unknown one is met by arithmetic, or by a refusal."""

import re
from collections.abc import Iterable, Sequence

from gespi_torch.files import cells

# As spreadsheets write TRUE and FALSE, and as people write yes and no.
_TRUTHS = [
    pair.split("/")
    for pair in """
    wahr/falsch vrai/faux verdadero/falso verdadeiro/falso vero/falso waar/onwaar sant/falskt sand/falsk
    sann/usann tosi/epätosi prawda/fałsz pravda/nepravda igaz/hamis adevărat/fals doğru/yanliş истина/ложь
    істина/хибність benar/salah tõene/väär tiesa/netiesa patiess/aplams 真/假 真/偽 참/거짓
    αληθέσ/ψευδέσ αληθεσ/ψευδεσ αληθήσ/ψευδήσ αληθησ/ψευδησ
    ja/nein ja/nee ja/nej ja/nei oui/non sí/no sì/no si/no sim/não sim/nao tak/nie ano/ne áno/nie da/ne da/nu
    igen/nem kyllä/ei evet/hayir да/нет да/не так/ні ναι/όχι ya/tidak có/không כן/לא نعم/لا 是/否 はい/いいえ
    예/아니요 예/아니오 네/아니요 ναι/οχι taip/ne हाँ/नहीं ✓/✗
    """.split()  # noqa: SIM905
]
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|mean|average|summe|gesamt|somme|suma|totaal")
_SUMMARY = re.compile(
    r"\b(totale?|overall|avg|median|std|stdev|gesamt\w+|insgesamt|ergebnis|mittel(wert)?|durchschnitt"
    r"|moyenne|m[eé]di[ae]|promedio|soma|somma|summa|som|gemiddelde?|medel(värde)?|genn?omsnitt|gennemsnit"
    r"|gjennomsnitt|keskiarvo|yhteensä|razem|średnia|celkem|průměr|priemer|összesen|átlag|toplam|ortalama"
    r"|итого?|всего|сумма|среднее|разом|середнє|σύνολο|μέσοσ|jumlah|rata-rata|المجموع|المتوسط|ממוצע"
    r"|keskmine|kokku|vidurkis|vidējais|kopā|prosek|prosjek|povprečje|ukupno|skupaj|medie|mitjana|meðaltal"
    r"|mediaan|median[ae]|médiane|mediána?|медиана|средно|общо|trung bình|tổng|purata|میانگین|مجموع|ø"
    rf"|{_TOTAL.pattern})\b|合計|合计|总计|總計|平均|均值|합계|평균|औसत|ค่าเฉลี่ย|中央値|中位数"
)


def _folded(text: str) -> str:
    return cells.label(text).casefold().replace("ı", "i")


def truths(texts: Iterable[str]) -> dict[str, bool]:
    """What each text says, of those that are yes or no. Beside English, a column may have one language.

    >>> truths(["WAHR", "falsch", "?"]), truths(["da", "nein", "ja"])
    ({'WAHR': True, 'falsch': False}, {'nein': False, 'ja': True})
    """
    folded = {text: _folded(text) for text in texts}
    present = set(folded.values())
    yes, no = max(_TRUTHS, key=lambda pair: len(present.intersection(pair)))
    meanings = cells.BOOLEANS | {yes: True, no: False}
    return {text: meanings[word] for text, word in folded.items() if word in meanings}


def mostly_truths(texts: Sequence[str]) -> bool:
    """One such word among other words is none, as f is beside m."""
    meanings = truths(set(texts))
    least = 0.5 if len(set(meanings.values())) == 2 else 0.85
    return sum(text in meanings for text in texts) > least * len(texts)


def is_total(text: str) -> bool:
    """Whether a cell is one of the few words that seldom name a point."""
    return bool(_TOTAL.fullmatch(text.casefold().removesuffix(":")))


def names_a_summary(text: str) -> bool:
    """Whether a cell might be the name of a total, a mean or a deviation."""
    return bool(_SUMMARY.search(text.casefold()))
