"""What the names of time columns mean. The patterns apply to the result of `words`."""

import re


def words(name: str) -> str:
    """A name as lower-case words: `DeliveryHour` and `delivery_hour` give `delivery hour`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


_QUALIFIER = r"(?:(?:delivery|trading|trade|settlement|opr|operating|local|market|mkt) ?)?"
_HOURS = "hours?|hr|h|he|hb|stunde|std|heure|hora|ora|uur|time h|godzina|timme|tunti"
HOUR = re.compile(
    rf"{_QUALIFIER}(?:{_HOURS})(?: ?(?:ending|end|beginning|starting|start|of day|of year))?(?: \w{{1,4}})?"
)
PERIOD = re.compile(rf"{_QUALIFIER}(?:period|periode|periodo|interval|sp|half hour|quarter hour|time|t|zeit)")
MINUTE = re.compile(r"minutes?|min|time min")
CALENDAR = (
    re.compile(r"year|yr|yyyy|jahr|año|année"),
    re.compile(r"month|mo|mm|monat|mes|mois"),
    re.compile(r"day|dy|dd|tag|d[ií]a|jour"),
)
"""Year, month and day in columns of their own."""
TIME_LIKE = re.compile(r"time|date|datum|zeit|epoch|unix|\b(?:ts|dt|utc|start)\b")
ROW_NUMBER = re.compile(r"slot|index|id|nr|no|row|step|unnamed 0|n|i")
STARTING = re.compile(
    r"\b(?:start\w*|begin\w*|from|von|hb|anfang|début|inicio|arrival|plug in|local time)\b|starttime"
)
ENDING = re.compile(r"\b(?:end|ending|ended|ende|to|bis|he|fin|until|stop|departure)\b|endtime|hourending")
CLERICAL = re.compile(r"creat|publish|updat|modif|export|changed|correct|issue")
"""When a row was written down, rather than when it applies."""
UTC = re.compile(r"\b(?:utc|gmt)\b(?! \d)")
