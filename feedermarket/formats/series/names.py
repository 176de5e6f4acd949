"""What the name of a column says: its role in the table, and its unit."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from feedermarket.formats.series.options import StampedEnd

_QUALIFIER = r"(?:(?:delivery|trading|trade|settlement|opr|operating|local|market|mkt) ?)?"
_HOURS = "hours?|hr|h|he|hb|stunde|std|heure|hora|ora|uur|time h|godzina|timme|tunti"
HOUR = re.compile(
    rf"{_QUALIFIER}(?:{_HOURS})(?: ?(?:ending|end|beginning|starting|start|of day|of year))?(?: \w{{1,4}})?"
)
PERIOD = re.compile(rf"{_QUALIFIER}(?:period|periode|periodo|interval|sp|half hour|quarter hour|time|t|zeit)")
CLOCK = re.compile(r"time|t|zeit")
MINUTE = re.compile(r"minutes?|min|time min")
CALENDAR = (
    re.compile(r"year|yr|yyyy|jahr|año|année"),
    re.compile(r"month|mo|mm|monat|mes|mois"),
    re.compile(r"day|dy|dd|tag|d[ií]a|jour"),
)
"""Year, month and day in columns of their own."""
TIME_LIKE = re.compile(r"time|date|datum|zeit|epoch|unix|\b(?:ts|dt|utc|start)\b")
ROW_NUMBER = re.compile(r"slot|index|id|nr|no|row|step|unnamed 0|n|i")
STARTING = re.compile(r"\b(?:start\w*|begin\w*|from|von|hb|anfang|début|inicio|arrival|plug in)\b|starttime")
ENDING = re.compile(
    r"\b(?:end|ends|ending|ended|ende|to|till|bis|he|fin|until|stop|departure)\b"
    r"|endtime|endzeit|\benddat|(?:hour|intervall?|period)end"
)
CLERICAL = re.compile(r"creat|publish|updat|modif|export|changed|correct|issue")
"""When a row was written down, rather than when it applies."""
APPLYING = re.compile(r"deliver|liefer|valid|target")
"""When a row applies, rather than when it was traded or forecast."""
REPEATED_HOUR = re.compile(r"(?:dst|repeated? hour) ?flag")
UTC = re.compile(r"\b(?:utc|gmt)(?:\b(?! \d)|interval)")
ZONE = re.compile(r"(?:time ?zone|tz|zeitzone)(?: von)?")
UNIT = re.compile(r"\b(?:units?|uom|einheit|unit of measure(?:ment)?)\b")
PRICE = re.compile(r"price|preis|prix|precio|prezzo|pris|lb?mp|\brrp\b|hoep")
AMOUNT = re.compile(r"\b(?:volume|quantity|load|demand|consumption|generation|verbrauch|menge)\b")
"""An amount of energy or power, even in a table that names a currency."""
SUBJECT = re.compile(
    r"\b(?:zone|p?node|area|region\w*|location|hub|place|site|station|country|respondent|meter|variable"
    r"|quantity|item|series|parameter|metric|indicator|settlement ?point|ptid)\b"
)
"""What a row is about."""
FLAG = re.compile(r"holiday|weekend|working|flag|quality|dst")
DAY_COUNT = re.compile(r"\b(?:day|doy|date|weekday|dow|tag|jour|d[ií]a)\b")
WEEKDAY = re.compile(
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
ENDS_IN_TITLE = re.compile(
    r"\b(?:hour|interval|period)s? end(?:ing|s)?\b(?! (?:on )?(?:\d|\w+ \d))"
    r"|\bend of (?:the |each |its )?(?:hour|interval|period)"
)


Quantity = Literal["price", "power", "energy", "share", "temperature", "irradiance", "wind speed"]


class Unit(NamedTuple):
    """`value * factor + shift` is per MWh, in kW, in kWh, a share, or in degrees Celsius."""

    quantity: Quantity
    name: str
    factor: float = 1.0
    shift: float = 0.0


_KW_OF_PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_CENT_WORDS = r"cts?|cents?|¢|pence|øre|öre|eurocents?|c(?:ts?)?€|€ct|€c|snt"
_CENTS = rf"{_CENT_WORDS}|ore|rp|gr"
_CURRENCY = r"[$€£¥]|eur|euros?|usd|gbp|cad|aud|nzd|chf|dkk|nok|sek|pln|kr"
_PER = r" ?(?:/|per|pro|je)? ?"
_PER_CAPACITY = r"k?wh? ?/ ?k?wp?|mw ?/ ?mw"
_WATTS = r"(?P<prefix>[kmg]?)w(?P<hours>hr?)?"
_SPELLED_OUT = re.compile(r"\b(kilo|mega|giga)?watts?([- ]?hours?)?\b")
_FIXED = {
    r"w ?/ ?m[2²]|wh ?/ ?m[2²]|w/m\^2|ghi|dni|dhi|irradiance|g[bdr]? i": Unit("irradiance", "W/m²"),
    r"m ?/ ?s|km/h|wind ?speed|ws10m": Unit("wind speed", "m/s"),
    r"%|percent|pct": Unit("share", "%", 0.01),
    rf"share|p\.?u\.?|per (unit|capacity|peak)|capacity factor|{_PER_CAPACITY}": Unit("share", "share"),
    r"[°º] ?f|deg(rees?)? ?f|fahrenheit|(?:^|(?:temp\w*|bulb) )f$": Unit(
        "temperature", "°F", 5 / 9, -32 * 5 / 9
    ),
    r"kelvin|(?:^|temp\w* )k$": Unit("temperature", "K", 1.0, -273.15),
    r"[°º] ?c|deg(rees?)? ?c|celsius|(?:^|(?:temp\w*|bulb) )c$": Unit("temperature", "°C"),
}


def words(name: str) -> str:
    """A name as lower-case words: `GMTHourEnd` and `gmt_hour_end` give `gmt hour end`."""
    return " ".join(
        re.findall(
            r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name).lower()
        )
    )


def end_named(name: str) -> StampedEnd | None:
    return "start" if STARTING.search(name) else "end" if ENDING.search(name) else None


def _search(pattern: str, words: str) -> re.Match[str] | None:
    return re.search(rf"(?<![^\W\d])(?:{pattern})(?![^\W\d])", words)


def _apart(name: str) -> str:
    """In lower case, with a space between the words of `centsPerKwh`. Symbols stay."""
    return re.sub(r"_|(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()


def find_unit(text: str) -> Unit | None:
    """The unit in a text such as `Wind [MWh]`, `price_ct_per_kwh` or `LBMP ($/MWHr)`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[kMG]W)", " ", text)
    text = re.sub(r"(?i:(?<=[km]w)[-·](?=hr?\b))", "", text).replace("GBp", "pence")
    words = " ".join(re.sub(r"[_()\[\],]", " ", text.lower()).split())
    words = _SPELLED_OUT.sub(lambda match: (match[1] or " ")[0].strip() + "w" + "h" * bool(match[2]), words)
    if not _search(_PER_CAPACITY, words) and (price := _price_unit(words, text)):
        return price
    for pattern, unit in _FIXED.items():
        if _search(pattern, words):
            return unit
    if watts := _search(_WATTS, words):
        name = watts["prefix"].upper().replace("K", "k") + ("Wh" if watts["hours"] else "W")
        return Unit("energy" if watts["hours"] else "power", name, _KW_OF_PREFIX[watts["prefix"]])
    return None


def _price_unit(words: str, text: str) -> Unit | None:
    per = re.search(r"(?:/|per|pro|je) ?([km])wh", words)
    money = _search(rf"{_CURRENCY}|{_CENTS}|price|preis|lb?mp", words)
    if not (per or (money and _search("[km]wh", words))):
        return None
    per_kwh = (per[1] == "k") if per else bool(_search("kwh", words))
    if per_kwh and _search("mills?(?: ?/| per) ?kwh", words):  # Thousandths of a dollar.
        return Unit("price", "per MWh")
    cents = _search(rf"(?:{_CENTS}|c|p)\.?{_PER}[km]wh", words)
    if per_kwh and not cents and not _search(rf"(?:{_CURRENCY}){_PER}kwh", words):
        # Cents may be named anywhere, as in `ct incl. VAT/kWh`. CT is Central Time, or Connecticut.
        cents = _search(_CENT_WORDS, _apart(text.replace("CT", "")))
    name = ("cents " if cents else "") + ("per kWh" if per_kwh else "per MWh")
    return Unit("price", name, (1000 if per_kwh else 1) / (100 if cents else 1))


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit or a time format alone, as in a row of units under a header."""
    bracketed = re.fullmatch(r"\[.*\]|\(.*\)", cell)
    return bool(
        bracketed or cell in ("-", "h", "UTC") or (" " not in cell and "_" not in cell and find_unit(cell))
    )


def unit_in_remarks(column: str, remarks: Iterable[str]) -> Unit | None:
    """The unit that a legend gives the column, or else the one unit of price that the titles name."""
    named = re.compile(rf"(?:^|\s){re.escape(column)}(?::.*\((?P<legend>[^()]*)\)$| in (?P<inline>\S+))")
    legends, prices = set(), set()
    for remark in remarks:
        if column and (match := named.search(remark)):
            legends.add(find_unit(match["legend"] or match["inline"] or ""))
        elif (unit := find_unit(remark)) and unit.quantity == "price":
            prices.add(unit)
    found = legends or prices
    return found.pop() if len(found) == 1 else None


def names_retail_price(name: str) -> bool:
    """Whether a name without a whole unit speaks of cents or of tax, as prices per kWh do."""
    return bool(_search(f"{_CENT_WORDS}|vat|mwst", _apart(name)))


def may_be_cents(name: str) -> bool:
    """Whether a name such as `perKwh` states a price per kWh in no known currency."""
    unit = find_unit(name)
    return unit is not None and unit.name == "per kWh" and not _search(_CURRENCY, _apart(name))
