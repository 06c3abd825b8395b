"""Durations in text. pandas drops commas and misreads ISO 8601, so only known forms pass."""

import re
from fractions import Fraction

from srtm._time.clock import DAY, HOUR, MINUTE, SECOND, WEEK

_SPELLINGS = {
    WEEK: "w week weeks",
    DAY: "d day days",
    HOUR: "h hr hrs hour hours",
    MINUTE: "m t min mins minute minutes",
    SECOND: "s sec secs second seconds",
    1000: "ms l milli millis millisecond milliseconds",
    1: "us µs μs u micro micros microsecond microseconds",
    Fraction(1, 1000): "ns n nano nanos nanosecond nanoseconds",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_MONTHS_TO_PANDAS = {"M", "MS"}

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_TERM = re.compile(rf"{_NUMBER}\s*([^\W\d_]+)(?:,\s)?\s*")
_ISO = re.compile("P{}{}(?:T{}{}{})?".format(*(f"(?:{_NUMBER}{unit})?" for unit in "WDHMS")))
_CLOCK = re.compile(r"\+?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)")


def parse_duration(text: str) -> int | None:
    """Parse a duration as microseconds, or return `None` if it is none or could mean two."""
    if text.startswith("-"):
        length = parse_duration(text[1:])
        return length and -length
    text, terms = text.removeprefix("+"), []
    if iso := _ISO.fullmatch(text):
        terms, text = [*zip(iso.groups(), (WEEK, DAY, HOUR, MINUTE, SECOND), strict=True)], ""
    while term := _TERM.match(text):
        number, word = term.groups()
        if word in _MONTHS_TO_PANDAS or word.lower() not in _UNITS:
            return None
        terms.append((number, _UNITS[word.lower()]))
        text = text[term.end() :]
    if clock := _CLOCK.fullmatch(text):
        terms += zip(clock.groups(), (HOUR, MINUTE, SECOND), strict=True)
    elif text:
        return None
    parts = [Fraction(number) * unit for number, unit in terms if number]
    return round(sum(parts)) if parts and sum(parts) < 2**62 else None
