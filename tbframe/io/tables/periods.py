"""One period as people write it: 2021 Q1, Triwulan I 2021, 2020-W01, Jan-21, FY 2020/21."""

from __future__ import annotations

import re
import unicodedata
from datetime import date, timedelta
from functools import cache, lru_cache
from typing import NamedTuple

from tbframe.model.calendar import MONTHS, UNIT_WORDS

LANGUAGES = ("en", "id", "fr", "es", "pt")
WEEKS = ("iso", "epidemiological")
Fields = dict[str, int]
"""What a cell says: its year, half-year, quarter, month, week or day, and marks such as fiscal."""

_LETTERS = {"w": "week", "m": "month", "q": "quarter", "t": "quarter", "h": "half-year"}
_EPIDEMIOLOGICAL = re.compile(r"ew|se|me|mmwr\w*|epi\w*")
_FILLERS = frozenset(["ke", "de", "del", "du", "of", "st", "nd", "rd", "th", "er", "e", "o", "eme"])
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_FISCAL = re.compile(r"(?<!\d)(\d{4}) ?[/–-] ?(\d{4}|\d\d)(?![\d/-])")
_OTHER_SPELLINGS = {"agt": 8, "ags": 8, "agus": 8, "agust": 8, "pebruari": 2, "peb": 2}
_OTHER_SPELLINGS |= {"nopember": 11, "nop": 11, "setiembre": 9}
_UNFINISHED = re.compile(
    r"[qh]\d|par[tc]i[ae]l\w*|incompl\w+|ytd|date|sebagian|sementara|provis\w+"
)
FINANCIAL = r"(y(ea)?r|half|q(uarte|t)r|month|mth|week|wk|period\b)"
"""Before one of these, fin stands for financial and is not the French for end."""
PROVISIONAL = re.compile(
    r"(?<=\d) ?(?:[*†‡¹²³]+\)?|[a-fpr]\)?|(?<= )\d\)|"
    r"\((?:[per]|prov\w*\.?|prelim\w*\.?|sementara)\))$",
    re.I,
)
"""A mark after a figure that is not final."""


class Span(NamedTuple):
    """From the start of one day to the start of another."""

    first: date
    after: date
    unit: str


def plain(text: str) -> str:
    """In lower case, with no accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_WORDS = {plain(word): unit for unit, words in UNIT_WORDS.items() for word in words}


@cache
def _months() -> dict[str, int]:
    from babel.dates import get_month_names

    found = dict(_OTHER_SPELLINGS)
    for language in LANGUAGES:
        for width in ("wide", "abbreviated"):
            names = get_month_names(width, locale=language)
            found |= {plain(name).rstrip("."): number for number, name in names.items()}
    return found


def is_month(word: str) -> bool:
    return plain(word) in _months()


@lru_cache(maxsize=1024)
def heading_words(heading: object) -> list[str]:
    return re.findall(r"[a-z]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(heading))))


@lru_cache(maxsize=1024)
def heading_unit(heading: object) -> str | None:
    """The shortest unit that a heading names, as year_week and epiweek name weeks."""
    words = heading_words(heading)
    for word, unit in _WORDS.items():
        joined = rf"(epi|iso|mmwr)?(year|yr|tahun)?{word}(s|ly|an|ke|nr|no|num|number|(of)?year)?"
        if any(re.fullmatch(joined, each) for each in words):
            return unit
    if words in (["se"], ["ew"], ["me"], ["mmwr"], ["sem", "epi"]):
        return "week"
    return "month" if "mth" in words else None


def heading_marks(heading: object) -> Fields:
    """What a heading says of the numbering of its weeks or years."""
    words = heading_words(heading)
    marks = {
        "epidemiological": any(map(_EPIDEMIOLOGICAL.fullmatch, words)),
        "iso": any(word.startswith("iso") for word in words),
        "fiscal": not {"fy", "fiscal", "financial"}.isdisjoint(words)
        or bool(re.match(f"fin {FINANCIAL}", " ".join(words))),
    }
    return {mark: 1 for mark, said in marks.items() if said}


def _full_year(digits: int) -> int:
    return digits + (1900 if digits > 68 else 2000)


@lru_cache(maxsize=4096)
def fields_of(cell: str, unit: str | None = None) -> Fields | None:
    """None if it is no period. `unit` is what a number stands for where the cell does not say."""
    text, found = plain(PROVISIONAL.sub("", cell)), Fields()
    text = re.sub(r"^minggu,", "", text)  # Sunday, where the same word alone means a week.
    text = re.sub(r"\bfy ?(\d\d)(?!\d)", lambda year: f"fy {_full_year(int(year[1]))}", text)
    pair = _FISCAL.search(text) if unit in (None, "year") or re.search("[a-z]", text) else None
    if pair and (int(pair[1]) + 1 - int(pair[2])) % 100 == 0:
        text, found = text.replace(pair[0], " "), {"year": int(pair[1]), "fiscal": 2}
    if len(text) > 60 or re.search(r"[^a-z\d\s/.,_–'’°-]", text):
        return None
    numbers, months, named = list[str](), list[int](), None
    for token in re.findall(r"[a-z]+|\d+", text):
        if token.isdigit() or token in _ROMAN:
            numbers.append(token if token.isdigit() else str(_ROMAN.index(token) + 1))
        elif token in ("fy", "iso"):
            found.setdefault("fiscal" if token == "fy" else token, 1)
        elif _EPIDEMIOLOGICAL.fullmatch(token):
            found["epidemiological"], named = 1, "week"
        elif token == "s":  # A semaine or a semestre.
            padded = re.search(r"s ?(\d\d|[3-9])(?!\d)", text)
            named = "week" if padded or unit == "week" else "half-year"
        elif token in _WORDS or token in _LETTERS:
            word = _WORDS.get(token) or _LETTERS[token]
            named = named if word == "year" else word
        elif token in _FILLERS:
            continue
        elif token in _months():
            months.append(_months()[token])
            found["day first"] = found.get("day first", len(numbers))
        else:
            return None
    return _placed(found, numbers, months, named or (None if months else unit), bool(named))


def _placed(
    found: Fields, numbers: list[str], months: list[int], unit: str | None, named: bool
) -> Fields | None:
    """With each number as the year, or as the part of it."""
    before = found.pop("day first", 0)
    years = [number for number in numbers if len(number) == 4]
    if not years and "year" not in found and numbers and len(numbers[-1]) == 2:
        after_month = months and before < len(numbers)
        if after_month or (named and numbers[1:] and len(numbers[0]) == 1) or "fiscal" in found:
            years = numbers[-1:]
    if years:
        numbers.remove(years[-1])
        year = int(years[-1]) if len(years[-1]) == 4 else _full_year(int(years[-1]))
        if found.setdefault("year", year) != year or not 1000 <= year <= 2500:
            return None
    if months[2:] or numbers[1:] or (numbers and (months[1:] or len(numbers[0]) > 2)):
        return None
    if named and unit == "week" and months:  # The weeks of a month have no agreed days.
        return None
    if named and unit in ("quarter", "half-year") and len(months) == 1 and not numbers:
        if months[0] % MONTHS[unit]:
            return None
        months = [months[0] - MONTHS[unit] + 1, months[0]]  # The March quarter ends in March.
    if months:
        found |= {"month": months[0], "last month": months[-1]}
        unit = "day"
    if numbers and unit in (None, "year"):
        return None
    found |= {str(unit): int(numbers[0])} if numbers else {}
    return found if found.keys() & UNIT_WORDS else None


def _month(year: int, months: int) -> date:
    return date(year + months // 12, months % 12 + 1, 1)


def first_week(year: int, weeks: str) -> date:
    """Week 1 holds 4 January. An ISO week begins on Monday, and an epidemiological on Sunday."""
    fourth = date(year, 1, 4)
    return fourth - timedelta((fourth.weekday() + (weeks != "iso")) % 7)


def span_of(fields: Fields, weeks: str = "iso", fiscal_start: int = 1) -> Span:
    """Raises a ValueError that says why, if there is no such period."""
    if "year" not in fields:
        raise ValueError("it has no year")
    year, start = fields["year"], fiscal_start - 1 if "fiscal" in fields else 0
    year -= fields.get("fiscal") == 1 and start > 0  # FY2021 is the one that ends in 2021.
    spans = [Span(_month(year, start), _month(year, start + 12), "year")]
    for unit, length in MONTHS.items():
        if unit != "year" and (number := fields.get(unit)) is not None:
            if not 1 <= number <= 12 // length:
                raise ValueError(f"there is no {unit} {number}")
            first = (number - 1 - start) % 12 if unit == "month" else (number - 1) * length
            if unit == "month":
                length += (fields.get("last month", number) - number) % 12
                if first + length > 12:
                    raise ValueError("its months lie in two years, and it names one")
            edges = _month(year, start + first), _month(year, start + first + length)
            spans.append(Span(*edges, next((u for u, n in MONTHS.items() if n == length), "")))
    if "week" in fields:
        day = first_week(year, weeks) + timedelta(7 * (fields["week"] - 1))
        if start or not first_week(year, weeks) <= day < first_week(year + 1, weeks):
            raise ValueError(f"that year has no {weeks} week {fields['week']}")
        spans.append(Span(day, day + timedelta(7), "week"))
    if "day" in fields:
        if "month" not in fields:
            raise ValueError("it has a day but no month")
        day = next(span.first for span in spans if span.unit == "month").replace(day=fields["day"])
        spans.append(Span(day, day + timedelta(1), "day"))
    if any(spans[-1].after <= each.first or each.after <= spans[-1].first for each in spans):
        raise ValueError(f"that {spans[-1].unit} is not within the rest of it")
    return spans[-1]


def names_a_part_of_a_year(text: str) -> bool:
    """Whether a sentence speaks of months, quarters or the like, or of something unfinished."""
    text = re.sub(r"\b(may|set|out)\b", "", text)  # In lower case, these are no months.
    words = re.findall(r"[a-z]{2,}|\b[qh]\d", plain(text))
    units = (_WORDS.get(word.removesuffix("s"), "year") for word in words)
    named = (word in _months() or _UNFINISHED.fullmatch(word) for word in words)
    dated = bool(re.search(r"\d[-/.]\d\d?[-/.]\d\d", text))
    return dated or any(named) or any(unit != "year" for unit in units)


def names_a_short_year(text: str, first_month: int) -> bool:
    """Whether it says that figures run for less than the whole of a year that begins then."""
    few = r"\b([1-9]|1[01]|two|three|four|five|six|seven|eight|nine|ten|eleven) months"
    if re.search(rf"(?i)(first|\d{{4}}:) {few}|{few} (ended|only|to (?!\d\d? (y|mo)))", text):
        return True
    said = plain(text)
    until = r"\b(?:s[./]?d|sampai|hingga|to|until|through|hasta|ate|as of|as at|per|ended)\b|[-–]"
    if re.search(rf"(?:{until})\W*(?:q|tw |triwulan |quarter )(?:[123]|i{{1,3}})\b", said):
        return True
    week = r"(?:weeks?|minggu)(?: ke)?\W*"
    if re.search(rf"(?:(?:{until})\W*{week}|{week}1 ?(?:{until}) ?)([1-4]?\d|5[01])\b", said):
        return True
    digits = r"(?:\d{4}[-/.](\d\d?)[-/.](\d\d?)(?!\d)|(\d\d?)[-/.](\d\d?)[-/.]\d\d)"
    for fields in re.findall(rf"(?:(?:{until})[ .:|]+|/\d{{4}}-){digits}", said):
        month, day = sorted(int(field) for field in fields if field)  # As the end of a month has.
        if day < 28 or month % 12 + 1 != first_month:
            return True
    pairs = re.findall(
        rf"([a-z]*)[\W\d]*?(?:{until})[\s.\d]*(?:dengan )?(?:de |bulan )?([a-z]{{3,}})", said
    )
    months = ((_months().get(first, first_month), _months().get(last)) for first, last in pairs)
    return any(last and (last - first) % 12 < 11 for first, last in months)
