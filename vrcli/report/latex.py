"""A table as LaTeX, to be `\\input` into a float. It needs only booktabs, and compiles with any engine."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from vrcli.report.tables import Table
from vrcli.report.wording import MISSING, printable


def _commands(characters: str, names: str) -> dict[str, str]:
    return {character: f"\\{name}" for character, name in zip(characters, names.split(), strict=True)}


# These are TeX's ten special characters, and those that its default font encoding would misprint.
_TEXT = {
    **{special: f"\\{special}" for special in "#$%&_{}"},
    '"': r"\texttt{\symbol{34}}",
    # At the start of a line, these would be read as arguments of the \\ before them.
    "[": "{[}",
    "*": "{*}",
}
_SYMBOLS = {
    **_commands("\\^~", "textbackslash textasciicircum textasciitilde"),
    **_commands("<>|`–—", "textless textgreater textbar textasciigrave textendash textemdash"),
    **_commands("‘’“”", "textquoteleft textquoteright textquotedblleft textquotedblright"),
    **_commands("ßæÆœŒøØłŁı…†‡§£€°", "ss ae AE oe OE o O l L i dots dag ddag S pounds texteuro textdegree"),
}
_MATH = {
    **_commands(
        "αβγδεζηθικλμνξπ", "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi"
    ),
    **_commands(
        "ρσςτυφχψωϵϕϑµ", "rho sigma varsigma tau upsilon varphi chi psi omega epsilon phi vartheta mu"
    ),
    **_commands("ΓΔΘΛΞΠΣΥΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"),
    **_commands("±∓×÷·≤≥≠≈∼∝∞", "pm mp times div cdot leq geq neq approx sim propto infty"),
    **_commands("∂∇√∑∫∈→←↔ℓ", "partial nabla surd sum int in rightarrow leftarrow leftrightarrow ell"),
    # TeX has no names for the Greek letters that look like Latin ones.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", (rf"\mathrm{{{letter}}}" for letter in "ABEZHIKMNOPTXo"), strict=True)),
    "−": "-",
    "′": "'",
}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}

_NUMBER = re.compile(r"(?<![\w.])(-?\d(?:[\d,]*\d)?(?:\.\d+)?)(?:e([-+]?\d+)|\^(-?\d+))?(?![\w.])")


def latex(table: Table) -> bytes:
    """Returns a `tabular` with its findings and notes under it. The caption is left to the author."""
    headings = [table.heading] * bool(table.labels) + [*table.keys, *table.values]
    columns = [[text(label) for label in table.labels]] * bool(table.labels)
    columns += [[_key(cell) for cell in cells] for cells in table.keys.values()]
    columns += [_column(cells) for cells in table.values.values()]
    alignment = "l" * bool(table.labels) + "r" * (len(table.keys) + len(table.values))
    lines = [
        rf"% {text(table.title)}. Needs \usepackage{{booktabs}}.",
        r"\begingroup\small\setlength{\tabcolsep}{4pt}%",
        rf"\sbox0{{\begin{{tabular}}{{@{{}}{alignment}@{{}}}}",
        r"\toprule",
        _line([_heading(heading, cells) for heading, cells in zip(headings, columns, strict=True)]),
        r"\midrule",
        *_body(list(zip(*columns, strict=True)), table.labels),
        r"\bottomrule",
        r"\end{tabular}}%",
        r"\begin{minipage}{\wd0}\usebox0\par\smallskip\footnotesize\raggedright",
        *(rf"{text(note)}\par" for note in (*table.findings, *table.notes)),
        r"\end{minipage}\endgroup",
    ]
    return "".join(f"{line}\n" for line in lines).encode()


def text(words: str) -> str:
    """Returns LaTeX that prints these very characters, and does nothing else."""
    written = "".join(map(_character, unicodedata.normalize("NFC", printable(words))))
    # TeX would join two hyphens, apostrophes or commas into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", written)


def _character(character: str) -> str:
    if character in _TEXT:
        return _TEXT[character]
    if character in _SYMBOLS:
        return f"{_SYMBOLS[character]}{{}}"
    if character in _MATH:
        return rf"\ensuremath{{{{{_MATH[character]}}}}}"
    if character.isascii():
        return character
    kind, *codes = unicodedata.decomposition(character).split() or [""]
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{text(''.join(chr(int(code, 16)) for code in codes))}}}"
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{_character(parts[0])}}}"
    # XeTeX and LuaTeX take any character. pdfTeX would stop at it, and so prints its code instead.
    return rf"\ifdefined\Umathchar{{}}{character}\else{{[}}U+{ord(character):04X}]\fi{{}}"


def _body(lines: Sequence[tuple[str, ...]], labels: Sequence[str]) -> Iterator[str]:
    """Names each label once, and sets its lines apart if any label has several."""
    has_groups = len(set(labels)) < len(labels)
    for number, cells in enumerate(lines):
        if has_groups and number and labels[number] == labels[number - 1]:
            yield _line(["", *cells[1:]])
        else:
            yield from [r"\addlinespace"] * bool(has_groups and number)
            yield _line(cells)


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _heading(heading: str, cells: Sequence[str]) -> str:
    """Numbers that are lined up on the point have no right edge for a heading to keep to."""
    is_ragged = any(r"\phantom{" in cell for cell in cells)
    return rf"\multicolumn{{1}}{{c}}{{{text(heading)}}}" if is_ragged else text(heading)


def _key(cell: str) -> str:
    """A key may be the user's text, and so is set as a number only if it is one as a whole."""
    return _value(cell) if cell == MISSING or _NUMBER.fullmatch(cell) else text(cell)


def _column(cells: Sequence[str]) -> list[str]:
    """Lines up the decimal points of a column of plain numbers, with blanks as wide as digits."""
    cells = [cell.rstrip() for cell in cells]
    written = [_value(cell) for cell in cells]
    if not all(cell == MISSING or re.fullmatch(r"-?[\d.]+", cell) for cell in cells):
        return written
    tails = [re.sub(r"\d", "0", "".join(cell.partition(".")[1:])) for cell in cells]
    blanks = [max(tails, key=len)[len(tail) :] for tail in tails]
    return [
        rf"{cell}\phantom{{{blank}}}" if blank else cell for cell, blank in zip(written, blanks, strict=True)
    ]


def _value(cell: str) -> str:
    """Sets the numbers in a cell as mathematics, with real minus signs and powers."""
    if cell == MISSING:
        return "--"
    written, end = "", 0
    for found in _NUMBER.finditer(cell):
        digits, exponent, power = found.groups()
        number = digits.replace(",", "{,}")
        number += rf"{{\times}}10^{{{int(exponent)}}}" if exponent else f"^{{{power}}}" if power else ""
        written += "".join(map(_character, cell[end : found.start()])) + f"${number}$"
        end = found.end()
    return written + "".join(map(_character, cell[end:]))
