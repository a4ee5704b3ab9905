"""Checks of the addresses to which alerts go."""

from peakshift.errors import InputError
from peakshift_service.alerts import sending
from peakshift_service.configuration.tables import ServiceConfig
from peakshift_service.links.tls import member_label
from peakshift_tools.doctor.findings import Diagnosis, from_error


async def check_alerts(config: ServiceConfig, *, send: bool) -> list[Diagnosis]:
    """Unless asked to `send`, it calls nobody. Never the heartbeat, which would hide a stopped service."""
    addresses = config.alerts.addresses if config.alerts else ()
    if send and not addresses:
        return [Diagnosis("problem", "alerts", "there is no address to try", "add urls to [alerts]")]
    words = ("A test", f"Alerts from Peakshift at {member_label(config.id)} reach you.") if send else ("", "")
    failures: dict[int, InputError | None] = {}
    findings = []
    for first in range(0, len(addresses), sending.MOST_AT_ONCE):
        batch = addresses[first : first + sending.MOST_AT_ONCE]
        await sending.send([sending.AlertMessage(each, *words) for each in batch], failures.__setitem__)
        for index, address in enumerate(batch):
            text = f"{address.place} {'took a message' if send else 'is an address that Apprise knows'}"
            failure = failures[index]
            findings.append(from_error("alerts", failure) if failure else Diagnosis("ok", "alerts", text))
    return findings
