"""What a heading says about time and units, in the languages that utilities write."""

import re
import unicodedata
from functools import cached_property, lru_cache

_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "ß": "ss", "€": " eur ", "£": " gbp ", "$": " usd "})


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Lower-case words without accents, one space apart. `ReadValue_T1` becomes `read value t 1`."""
    text = re.sub(r"(?i)(?<![a-z])k[ _]w(?=h?(?![a-z]))", "kw", text[:400])
    text = re.sub(r"(?i)(?<![a-z])([km]?)w[ ·*.-]?h(?![a-z])|(k)wh", r" \1\2wh ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = text.lower().translate(_LETTERS)
    text = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    text = re.sub(r"(?<![a-z])(?:a ?\+|\+a\b)", " import ", text)
    text = re.sub(r"(?<![a-z])a-(?!\w)|(?<![\w-])-a\b", " export ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|%", text))


class Words:
    """A set of words. `_` is a space, and `*` stands for the rest of a compound."""

    def __init__(self, words: str) -> None:
        self._words = words

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        choices = "|".join(word.replace("*", r"\w*").replace("_", " ") for word in self._words.split())
        return re.compile(rf"(?<!\S)(?:{choices})(?!\S)")

    def __call__(self, text: str) -> bool:
        return self._pattern.search(plain(text)) is not None

    def removed_from(self, text: str) -> str:
        return " ".join(self._pattern.sub("", plain(text)).split())


TIME = Words("""
    *date* *time* *datum* *zeit* *tijd* *tid *tidspunkt* *aika fecha data dato dia giorno jour horodat* hora
    heure ora ts tstp epoch unix start end from period* last_changed
""")
START = Words("start* begin* from von ab van vanaf fra fran alku* debut inicio desde inizio dal od")
END = Words("end ends ending ende end[dtuz]* to until till bis tot til slut* loppu* fin fim hasta fine eind*")
BOOKKEEPING = Words("""
    revis* creat* insert* modif* updat* regist* download* received publish* generated issued printed emision
    exported emissao erstellt veroffentlicht
""")
"""A time at which a row was written, and not one at which energy was used."""
PERIOD = Words("hour* hora* heure ora ore uur stunde* time timme tunti godzina period* interval* he hh slot")
UTC_WORD = Words("utc gmt")
PRICE = Words("*price* *preis* prix precio* prezzo *prijs* *pris* *hinta* cena preco rate spot* kwh mwh")
TOTALS = """
    sum *summe *summa summary suma somma somme soma *total totals totalt totale *totaal gesamt yhteensa i_alt
    razem celkem osszesen kokku
"""
TOTAL = Words(TOTALS)
SUMMARY = Words(f"""
    {TOTALS} gesamt* average avg mean durchschnitt* mittel* gemiddeld* moyenne media promedio snitt
    gjennomsnitt gennemsnit medel* keskiarvo srednia min max minim* maxim* maks* base baseload peak peakload
    offpeak
""")
"""A row that is worked out from other rows."""
METER = Words("""
    id lclid esiid ean mprn mpan nmi cups pod prm pdl serial* account* *tunnus zahlpunkt* zaehlpunkt*
    malepunkt* meter contador house* home customer
""")
_IDENTIFIER = Words("""
    *nummer* number no nr code year month day week weekday hour minute duration dauer resolution resoluutio
    length pas version line row channel
""")
STATUS = Words("""
    *status* qualit* kvalit* laatu valid* flag* note* comment* remark* metodo method estimado estado estimated
""")

_UNITS = (
    ("kWh", Words("kwh kilo_?watt_?h* kilowattstund* kilowattuur")),
    ("MWh", Words("mwh")),
    ("Wh", Words("wh watt_?h* wattstund*")),
    ("kW", Words("kw kilowatts?")),
    ("W", Words("w watts?")),
)


def is_identifier(text: str) -> bool:
    return METER(text) or _IDENTIFIER(text)


def unit_in(text: str) -> str | None:
    return next((unit for unit, words in _UNITS if words(text)), None)


def is_unit(text: str) -> bool:
    """Alone in its cell, as `kWh` or `ct/kWh`."""
    return unit_in(text) is not None and len(plain(text.rpartition("/")[2]).split()) == 1
