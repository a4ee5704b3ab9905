"""What a heading says about a meter: the direction, the register and the thing measured."""

import re
from functools import reduce
from typing import Literal

from peakshift.tables.values.headings import Words, plain

Direction = Literal["import", "export"]

# OBIS codes: 1.8.x and 1.29.x are energy drawn, 2.8.x and 2.29.x energy fed in.
_TO_GRID = Words("""
    export* eksport* *einspeis* ruckspeis* ruckliefer* uberschuss* *teruglever* teruggelever* terug inject*
    injet* injecao inyec* iniezion* immess* immission* vertid* excedent* surplus returned ret received
    feed_in feedin feed_out to_(?:the_)?grid sold sell* inmat* innmat* myynti* verkkoon* oddan* dodavk*
    as_kwh outflow reverse 2_(?:8|9|29)_\\d
""")
_FROM_GRID = Words("""
    import* *bezug* bezogen* offtake afname levering* geleverd* delivered soutir* prelev* preliev* purchas*
    bought buy from_(?:the_)?grid grid_to grid_consum* pobran* pobor odber* uttag* uttak osto* ae_kwh inflow
    forward 1_(?:8|9|29)_\\d
""")
_SHARE = Words("""
    rest*bezug* rest*uberschuss* rest*einspeis* restverbrauch *gemeinschaft* ideell* residual* resterend*
""")
"""An energy community's books: a part of what passed the meter."""
_BARE_GRID = Words("grid(?:_power|_energy)?")
_MADE = Words("""
    produ[ckzt]* generat* generac* geracao erzeug* lieferung opwek* opgewekt tuotanto* solar* pv gg yield
    ertrag vyroba
""")
_OUTPUT_AMOUNT = Words("(?:produ[ckzt]|generat)*_usage usage_(?:produ[ckzt]|generat)*")
"""Here `usage` only means an amount, where `solar usage` is what the home took from its panels."""
_USED = Words("""
    consum* consom* conso usage used *usage *verbrauch* *verbruik* *forbruk* *forbrug* *forbrukning* *kulutus*
    zuzycie spotreba tarbimine load demand gc
""")

ANOTHER_MEASURE = Words("""
    cost* costo* cout* price* prices *preis* prix precio* prezzo *prijs* pris *pris hinta* *kosten* kostnad*
    charges? betrag bedrag importe montant eur euro usd gbp chf nok sek dkk kr cents? pence tax vat *gas gas*
    gaz m_3 therms? ccf water *wasser* eau agua litres? liters? gj temp temperat* lampotila weather humidity
    volt* v *spannung* tension current amps? ampere* hz freq* pf factor cos *react* reakt* reatt* reativ*
    blind* induct* indut* capacit* k?varh? k?vah? apparent* aprt fund max maxim* min(?!_kwh) minim* co_2
    carbon % percent* soc autocons* self eigen* direktverbrauch forecast* prognos* [3-8]_8_\\d
    (?:peak|billed|billing|contract*)_(?:demand|power) hochst* spitzen* piekvermogen effekttopp* huipputeho
""")
"""Not the active energy that passes the meter."""
GAS = Words("gas gaz gass natural_gas erdgas aardgas *kaasu therms? gas(?:ver|zahler|meter|for|bezug)*")
WATER = Words("water *wasser wasserver* waterver* eau agua")
VOLUME = Words("s?m_3 nm_3 smc ccf ft_3 cubic_(?:met*|feet) kubik*")
ELECTRICITY = Words("ele[ck]* strom* stroom*")
SERIAL = Words(
    "*zahler* *zaehler* meter* compteur contatore matricola maler* matar* mittari* licznik* device"
)
"""A heading for the id of the device, which changes when it is replaced."""
STORAGE = Words("batter* akku speicher* accu")
GRID = Words("grid netz* net")
REGISTER = Words("""
    t l e ht nt hp hc f p phase* fase* *tarif* rate register* peak off offpeak on mid shoulder day night dag
    nacht tag low high normal normaal dal piek laag hoog hoch nieder pleines? creuses? punta llano
    valle ponta cheias vazio controlled general cl a b c [12]_8
""")
"""Words that tell the registers or phases of one meter apart."""
COUNTER = Words("""
    cumul* kumul* accumul* acumul* counter* *stand *standen *stallning *stilling index lukema odometer
    lifetime today meter_reading* register_read*
""")
POWER = Words("power *leistung* puissance potencia potenza vermogen effekt teho demand moc")
ENERGY = Words("energ* *energie* volum* *menge* maengde maara")
UNIT = Words("unit* uom *einheit *eenheid unidad* *enhet *enhed yksikko* jednostka")
_APPLIANCE = Words("heater heating boiler pump")
_SUBJECT = Words("fuel type commodity service medium sparte product meter data readings? hourly daily kwh")


def direction_in(text: str) -> tuple[Direction, int] | None:
    """The direction that a name gives, and how surely: 2 if it speaks of the grid, 1 if of use or output.

    0 if it is only a share of that.
    """
    if _SHARE(text) and (_TO_GRID(text) or _FROM_GRID(text)):
        return ("export" if _TO_GRID(text) else "import"), 0
    if _TO_GRID(text) and not (_FROM_GRID(text) and plain(text).startswith("import")):
        return "export", 2
    if _FROM_GRID(text) or (_BARE_GRID(text) and not _BARE_GRID.removed_from(text).strip("kmwh ")):
        return "import", 2
    if _OUTPUT_AMOUNT(text):
        return "export", 1
    if _MADE(text) != _USED(text):
        return ("export" if _MADE(text) else "import"), 1
    return None


def is_another_measure(text: str) -> bool:
    if re.search(r"(?i)(?:/|\bper|\bpro) ?[km]wh", text):  # a price, or emissions
        return True
    # "15 min" is an interval, where "min" alone is a minimum.
    text = re.sub(r"\d+ min\b", "", plain(text))
    return ANOTHER_MEASURE(text) or bool(fuel_in(text)) or (STORAGE(text) and not GRID(text))


def fuel_in(text: str) -> str | None:
    """What a name says is metered, if that is not electricity."""
    if ELECTRICITY(text) or _APPLIANCE(text):
        return None
    return "gas" if GAS(text) else "water" if WATER(text) else "gas or water" if VOLUME(text) else None


def is_title_of_fuel(text: str) -> bool:
    """`Gas consumption` is one, and a supplier's name such as `British Gas` is not."""
    rest = reduce(lambda left, known: known.removed_from(left), (GAS, WATER, VOLUME, _USED, _SUBJECT), text)
    return bool(fuel_in(text)) and not re.search("[a-z]", rest)


def without_register(text: str) -> str:
    """What is left of a name once the register is taken out. Registers of one meter leave the same."""
    rest = _USED.removed_from(REGISTER.removed_from(text))
    return " ".join(word for word in rest.split() if not (word.isdigit() and len(word) == 1))
