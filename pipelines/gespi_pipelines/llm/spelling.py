"""What a person settles by eye, before any algebra: emphasis, final punctuation, and words.

A parser of mathematics reads `listen` as a product of six symbols, and so takes it for `silent`.
"""

import functools
import re
import unicodedata

from gespi_pipelines.llm.boxes import closing_brace

_WRAPPERS = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        r"\*+([^*]+)\*+[!?]?",
        r"_+([^_]+)_+",
        r"`+([^`]+)`+",
        r"\$+([^$]*[^$\\])\$+",
        r"\\\(((?:(?!\\\().)+)\\\)",
        r"<(?:b|i|u|em|strong)>([^<>]+)</\w+>",
        '["\u201c\u201e\u00ab\u300c]([^"\u201c\u201d\u00ab\u00bb]+)["\u201c\u201d\u00bb\u300d]',
        r"([A-Za-z])\)",  # the label of a choice
        "['\u2018]([^'\u2018\u2019]+)['\u2019]",
    )
]
_BOLD = re.compile(r"(?<![\w)}*])\*\*(?=\S)([^*]+)(?<=\S)\*\*(?![\w({])")  # but not 2**4
_STYLE = re.compile(r"\\(?:textbf|textit|emph|mathbf|mathit|boldsymbol|bm|underline)\s*(?=\{)")
_STYLED_NUMBER = re.compile(_STYLE.pattern + r"\{([0-9.]+)\}")
_TEXT = re.compile(r"\\(?:text|textrm|textnormal|mathrm|mbox)\s*\{([^{}]*)\}")
# Full stops, commas and the like in Latin, Chinese, Indic, Arabic, Armenian and Ethiopic writing.
_STOPS = ".,;:\u3002\uff0e\uff61\uff0c\u3001\uff1b\uff01\u0964\u0965\u06d4\u060c\u0589\u1362"
_NO_STOP = ("..", "\\right.", "\\,", "\\;", "\\:")
_EXCLAMATIONS = "!?\u00a1\u00bf\uff1f\u061f"
_ITEMS = re.compile(r"[,;\u3001]|\b(?:and|or)\b")
_JOINERS = re.compile("[\\s'\u2019.\u2010-]+")


@functools.lru_cache(maxsize=4096)
def undecorated(answer: str) -> str:
    r"""An answer without its emphasis, quotes and final punctuation. The `!` of a factorial stays.

    >>> [undecorated(x) for x in ("**7**.", r"\textbf{2.5.}", "Paris!", "5!", "2**4", "0.33...")]
    ['7', '2.5', 'Paris', '5!', '2**4', '0.33...']
    """
    text = answer.strip()
    for _ in range(20):  # decorations nest, and each round takes off a layer
        peeled = _peeled(text)
        if peeled in (text, ""):
            break
        text = peeled
    return text


def _peeled(text: str) -> str:
    if text.endswith(tuple(_STOPS)) and not text.endswith(_NO_STOP):
        return text[:-1].strip()
    quiet = text.strip(_EXCLAMATIONS + " ")
    if quiet != text and _is_phrase(quiet):
        return quiet
    for wrapper in _WRAPPERS:
        if found := wrapper.fullmatch(text):
            return found[1].strip()
    if (found := _TEXT.fullmatch(text)) and (inner := _peeled(found[1].strip())) != found[1].strip():
        return rf"\text{{{inner}}}"
    if (style := _STYLE.match(text)) and closing_brace(text, style.end()) == len(text) - 1:
        inner = text[style.end() + 1 : -1].strip()
        # Units and labels, as in "(B)", are read as such only inside \text.
        is_text = "text" in style[0] and any(map(str.isalpha, inner)) and "\\" not in inner
        return rf"\text{{{inner}}}" if is_text else inner
    return _STYLED_NUMBER.sub(r"{\1}", _BOLD.sub(r"\1", text))


@functools.lru_cache(maxsize=4096)
def same_words(first: str, second: str) -> bool | None:
    """The verdict on two undecorated answers if their words settle it, and None if it takes mathematics.

    >>> same_words("North", "north"), same_words("tea", "eat"), same_words("xy", "yx")
    (True, False, None)
    """
    a, b = _as_text(first), _as_text(second)
    if _only_letters(a) and _only_letters(b) and (_is_phrase(a) or _is_phrase(b)):
        return "".join(_items(a)) == "".join(_items(b)) or sorted(_items(a)) == sorted(_items(b))
    words_a, words_b = _long_words(a), _long_words(b)
    if words_a and "\\" not in a and _folded(a).split() == _folded(b).split():
        return True
    letters_a = {"".join(sorted(x)) for x in words_a - words_b}
    letters_b = {"".join(sorted(x)) for x in words_b - words_a}
    return False if letters_a & letters_b else None


def is_words(answer: str) -> bool:
    """Whether an undecorated answer is words and nothing else."""
    return _is_phrase(_as_text(answer))


def _as_text(answer: str) -> str:
    text = _TEXT.sub(r"\1", _STYLE.sub(r"\\text", answer))
    text = unicodedata.normalize("NFC", text.replace("\\ ", " ").replace("~", " ")).strip()
    is_bracketed = text.startswith("(") and text.endswith(")") and "," not in text
    return text[1:-1] if is_bracketed else text


def _folded(text: str) -> str:
    """In one case and one width. Folding would leave the dot of a Turkish capital I behind."""
    return unicodedata.normalize("NFKC", text.replace("\u0130", "i")).casefold()


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LM"  # Indic and Thai vowels are marks


def _items(text: str) -> list[str]:
    """The members of a list such as "Amy, Bob and Eve", each without its spaces and hyphens."""
    items = (_JOINERS.sub("", item) for item in _ITEMS.split(_folded(text)))
    return [x for x in items if x] or [_folded(text)]


def _only_letters(text: str) -> bool:
    is_negated = text.startswith("-")
    return bool(text) and not is_negated and all(map(_is_letter, "".join(_items(text))))


def _is_phrase(text: str) -> bool:
    if not _only_letters(text):
        return False
    if "-" in text:  # as likely a difference, unless it joins long words
        return bool(_long_words(text))
    return any(_is_word(run) for run in _runs(text))


def _runs(text: str) -> list[str]:
    """The runs of letters, but for LaTeX's commands and the "and" of a list."""
    text = _ITEMS.sub(" ", re.sub(r"\\[A-Za-z]+", " ", text))
    return "".join(x if _is_letter(x) else " " for x in text).split()


def _long_words(text: str) -> set[str]:
    return {_folded(run) for run in _runs(text) if len(run) > 2 and _is_word(run)}


def _is_word(run: str) -> bool:
    """Any run of letters, but for one symbol or a short product such as `xy`, `abc`, `mgh` or `nRT`."""
    if not run.isascii():
        is_greek = all(unicodedata.name(x, "").startswith("GREEK") for x in run)
        return len(run) > 2 or not is_greek
    if len(run) == 1:
        return False
    if len(run) > 4:
        return True
    if run.isupper() or run.istitle():  # a name, an abbreviation or an order, unless it is a segment
        return len(run) > 2 or not set(run) <= set("ABCDXYZ")
    has_vowel = bool(set(run.lower()) & set("aeiou"))
    return has_vowel and not set(run) <= set("abcxyz") and sorted(run) != list("abcd")
