"""Calendar dates are found and refused, since 2027-06-30 would otherwise be read as 1991."""

import re

from vrcli.errors import ConfigError

TIMES_ARE_NUMBERS = "Times are numbers: give the time from the start, such as 0.5 or 181/365 for years."

_YEAR = "(?:19|20|21)[0-9]{2}|9999"
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY = "[0-3]?[0-9](?:st|nd|rd|th)?"
# These are days in a month, hours in a day and round numbers: 1/12/30 is a day in years, and 1/12/27 a date.
_USUAL_IN_ARITHMETIC = (20, 21, 22, 24, 25, 30, 32, 40, 48)
# A month with no leading zero, as in 12/2027, is believed only alone, and in a year that is no round number.
_ODD_YEAR = "(?!2048)20[2-9][1-9]"
_MONTH_ALONE = re.compile(rf"{_ODD_YEAR}-1[0-2]|(?:[1-9]|1[0-2])/{_ODD_YEAR}")
_START, _END = r"(?<![\w.])(?<![0-9.]e[-+])", r"(?=T[0-9]|(?!\w|\.[0-9]))"
# The search looks ahead, so that the match 1-2027-06 cannot hide a date that overlaps it.
_THREE_NUMBERS = re.compile(
    rf"{_START}(?=(([0-9]{{1,4}})( ?[-/.] ?)([0-9]{{1,2}})\3([0-9]{{1,4}})){_END})", re.IGNORECASE
)
_OTHER_FORMS = re.compile(
    rf"{_START}(?:(?:{_YEAR})[-/]0[1-9]|0[1-9][-/](?:{_YEAR})"
    rf"|{_DAY}([-/ ]?){_MONTH_NAME}\1(?:{_YEAR})|{_MONTH_NAME} {_DAY},? (?:{_YEAR})){_END}",
    re.IGNORECASE,
)


def refuse_calendar_date(text: str, line: int = 0) -> None:
    """Raises an error if a text, whose spaces are single, has a date anywhere in it."""
    for match in _THREE_NUMBERS.finditer(text):
        if _is_date(match):
            fix = TIMES_ARE_NUMBERS
            if match[3] != ".":
                arithmetic = f" {match[3].strip()} ".join(str(int(match[k])) for k in (2, 4, 5))
                fix += f" If it is arithmetic, write {arithmetic}."
            raise ConfigError(f"'{match[1]}' is a calendar date", fix, line=line)
    if other := _OTHER_FORMS.search(text) or _MONTH_ALONE.fullmatch(text):
        raise ConfigError(f"'{other[0]}' is a calendar date", TIMES_ARE_NUMBERS, line=line)


def _is_date(match: re.Match[str]) -> bool:
    """Tells 30/06/27 and 6/30/2027 from arithmetic such as 1/12/2, 100-10-5 and 1/24/60."""
    first, mark, second, third = match.groups()[1:]
    if any(re.fullmatch("0[0-9]", number) for number in (first, second, third)):
        return True
    if " " in mark:
        return False
    is_year_first = bool(re.fullmatch(_YEAR, first))
    month, day = (int(second), int(third)) if is_year_first else sorted((int(first), int(second)))
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return False
    if is_year_first and mark == "-" and month >= 10 and day >= 10:
        return True
    before, after = match.string[: match.start(1)].rstrip(), match.string[match.end(1) :].lstrip()
    if before.endswith(("*", "/", "^")) or after.startswith(("*", "/", "^")):
        return False
    if is_year_first or re.fullmatch(_YEAR, third):
        return True
    is_short_year, is_clearly_a_day = 20 <= int(third) <= 49, mark != "-" and day > 12
    return is_short_year and (is_clearly_a_day or int(third) not in _USUAL_IN_ARITHMETIC)
