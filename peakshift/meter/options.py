"""What a user can say about a meter file, and what the reader says back."""

from dataclasses import dataclass, replace
from datetime import tzinfo

from peakshift.clock.zones import find_zone
from peakshift.fields import Fields
from peakshift.tables.inquiry import Inquiry, TableOptions

CHOICES = {
    "unit": ("kWh", "Wh", "MWh", "kW", "W"),
    "date_order": ("dmy", "mdy", "ymd"),
    "stamps": ("start", "end"),
    "values": ("interval", "counter"),
    "decimal": ("point", "comma"),
    "clock": ("local", "standard", "utc"),
    "production": ("export", "gross", "ignore"),
}
OPTION_FIELDS = ("timezone", *CHOICES, "import_columns", "export_columns", "meter")


@dataclass(frozen=True)
class MeterOptions(TableOptions):
    """Answers to what a file leaves open. Each one overrules the file; None lets the file speak."""

    timezone: tzinfo | None = None
    unit: str | None = None
    date_order: str | None = None
    stamps: str | None = None
    """Whether a row's time is the start or the end of its interval."""
    values: str | None = None
    decimal: str | None = None
    clock: str | None = None
    import_columns: tuple[str, ...] = ()
    export_columns: tuple[str, ...] = ()
    meter: str | None = None
    """Part of the name of one meter, in a file that holds several."""
    as_flags: bool = False
    production: str | None = None
    """Whether a column of production is the export, is taken off the home's whole use, or is left out."""


def read_options(fields: Fields, zone: tzinfo | None = None) -> MeterOptions:
    """Read the `OPTION_FIELDS` of a table, which may have others. `zone` is the default time zone."""

    def choice(key: str) -> str | None:
        return fields.choice(key, CHOICES[key]) if key in fields else None

    def names(key: str) -> tuple[str, ...]:
        found = [fields.raw[key]] if isinstance(fields.raw.get(key), str) else fields.items(key)
        return tuple(Fields({key: item}, fields.where).text(key) for item in found)

    if "timezone" in fields:
        zone = find_zone(fields.text("timezone"), f"{fields.where}: timezone")
    return MeterOptions(
        timezone=zone,
        unit=choice("unit"),
        date_order=choice("date_order"),
        stamps=choice("stamps"),
        values=choice("values"),
        decimal=choice("decimal"),
        clock=choice("clock"),
        production=choice("production"),
        import_columns=names("import_columns"),
        export_columns=names("export_columns"),
        meter=fields.text("meter") if "meter" in fields else None,
    )


@dataclass
class MeterInquiry(Inquiry):
    """One reading of one meter file."""

    options: MeterOptions

    def copy(self) -> "MeterInquiry":
        """For one of several meters, so that what is said of it is not said of the others."""
        return replace(
            self, understood=[*self.understood], assumptions=[*self.assumptions], guesses=[*self.guesses]
        )
