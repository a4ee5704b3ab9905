"""Prometheus metrics, worked out for each scrape so that the negotiation pays nothing for them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, get_args

from peakshift.allocation.view import LimitState
from peakshift.negotiation.machine import State


@dataclass(frozen=True)
class Sample:
    name: str
    """Without `peakshift_`. One that ends in `_total` is a counter."""
    meaning: str
    value: float | None
    labels: Mapping[str, str] = field(default_factory=dict)


def status_samples(status: Mapping[str, Any]) -> Iterator[Sample]:
    """From the document that `/status` gives."""
    labels = {"id": status["id"] or "", "mode": status["mode"], "method": status["method"]}
    yield Sample("info", "Who this is, and how it negotiates now.", 1, labels)
    for state in get_args(State):
        yield Sample("state", "1 for the present state.", state == status["state"], {"state": state})
    yield Sample("revision", "Of the community's settings in force.", status["revision"])
    yield Sample("community_homes", "Homes on the community's list.", status["size"])
    yield Sample("agreed_homes", "Homes in the latest agreement.", status["homes"])
    yield Sample("rounds", "Spent on the current or latest negotiation.", status["rounds"])
    yield Sample("gap", "The latest agreement's Nash gap.", (status["agreement"] or {}).get("gap"))
    yield Sample("messages_sent_total", "Since the horizon or the settings last changed.", status["messages"])
    yield Sample("warnings", "Standing warnings, whose words are in the status.", len(status["warnings"]))
    for peer, link in status["links"].items():
        yield Sample(
            "link_connected", "Whether a socket to the peer is open.", link["connected"], {"peer": peer}
        )
        yield Sample("link_up", "Whether the peer takes part.", link["state"] == "up", {"peer": peer})
    if link := status.get("coordinator"):
        yield Sample("coordinator_up", "Whether the coordinator is heard.", link["state"] == "up")
    if limit := status.get("limit"):
        for state in get_args(LimitState):
            meaning = "1 for how the street's limit stands."
            yield Sample("limit_state", meaning, state == limit["state"], {"state": state})
        yield Sample("street_limit_kw", "The street's limit at present.", limit["limit_kw"])
        yield Sample("street_load_kw", "The street's meter, while it is fresh.", limit["street_kw"])
        yield Sample("street_month_peak_kw", "The month's peak so far.", limit["month_peak_kw"])
        for fuse in limit["fuses"]:
            place = {"circuit": fuse["circuit"], "line": fuse["line"]}
            yield Sample("fuse_limit_amps", "A fuse's limit at present.", fuse["limit_amps"], place)
            yield Sample("fuse_amps", "Its current, while that is seen.", fuse["amps"], place)
            yield Sample("fuse_guarded", "Whether all of its load is known.", fuse["guarded"], place)
    for meter in status.get("meters", ()):
        which = {"measures": meter["measures"]}
        yield Sample("meter_up", "Whether this member's meter answers.", meter["power_kw"] is not None, which)
        yield Sample("meter_power_kw", "Its reading, negative for export.", meter["power_kw"], which)
        for line, amps in meter["amps"].items():
            yield Sample("meter_amps", "On each line that it measures.", amps, which | {"line": line})


def exposition(samples: Iterable[Sample]) -> bytes:
    # Imported here, since most agents are never scraped.
    from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
    from prometheus_client.registry import Collector

    families: dict[str, Metric] = {}
    for sample in samples:
        name = f"peakshift_{sample.name}"
        if sample.value is not None:
            kind = "counter" if name.endswith("_total") else "gauge"
            family = families.setdefault(name, Metric(name.removesuffix("_total"), sample.meaning, kind))
            family.add_sample(name, dict(sample.labels), float(sample.value))

    class Given(Collector):
        def collect(self) -> Iterable[Metric]:
            return families.values()

    registry = CollectorRegistry()
    registry.register(Given())
    ProcessCollector(registry=registry)
    return generate_latest(registry)
