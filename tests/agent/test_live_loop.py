"""The live loop between real agents on sockets."""

import pytest

from peakshift.negotiation.machine import COORDINATOR
from peakshift_agent.daily import HomeDriver
from peakshift_service.node import Node
from peakshift_tools.membership.authority import Authority
from tests.helpers.rolling_harness import call, settled
from tests.helpers.street_harness import get, until

HURRIED = {"kind": "ev", "name": "car", "arrive": "18:00", "depart": "23:00", "energy_kwh": 25, "max_kw": 7.4}


@pytest.mark.parametrize(("mode", "reader"), [("gossip", "home-003"), ("coordinator", COORDINATOR)])
async def test_a_reading_trims_a_distant_car_and_silence_brings_the_fallback(
    rolling, monkeypatch, caplog, mode, reader
):
    caplog.set_level("INFO")
    monkeypatch.setattr("peakshift.home.control.device_use.FALL_S", 0.2)
    supply = {"limit_kw": 15, "fallback_kw": 2, "meter_reader": reader or "coordinator"}
    links = [(0, 1), (1, 2)] if reader else []
    street = rolling(mode, 3, [HURRIED], links, tariff={"c": 0.2}, supply=supply)
    authority, requests, deliver = Authority.create(), [], Node.deliver
    for name, file in street.files.items():
        authority.equip(name, street.path(name).parent)
        file["tls"] = {}

    def overhear(node, peer, data, now):
        requests.extend([data] * (b"request" in data[:24]))
        deliver(node, peer, data, now)

    monkeypatch.setattr(Node, "deliver", overhear)
    street.files[COORDINATOR]["api"]["token_file"] = "token"
    street.set_all("network", heartbeat_s=0.3, dead_s=3)
    await street.start_all()
    await settled(street)
    agent, meter = street.agents[0], street.nodes[reader]

    def car_kw():
        return agent.extension(HomeDriver).view().devices[0].power_kw

    code, answer = await call(meter, "/api/readings", {"name": "street_kw", "value": 2})
    assert code == 200 and "cannot be seen" not in str(answer)
    await until(lambda: car_kw() > 6)
    planned_kw = car_kw()
    assert requests and not any(b"total" in each for each in requests)
    assert (await get(agent, "/status"))["limit"]["state"] == "guarded"
    assert "the street's limit is now guarded" in caplog.text
    assert (await call(agent, "/api/readings", {"name": "street_kw", "value": 9}))[0] == 400

    await call(meter, "/api/readings", {"name": "street_kw", "value": 17000, "unit": "W"})
    await until(lambda: 2 < car_kw() < planned_kw - 0.5)
    assert 'peakshift_limit_state{state="broken"} 1' in (await call(agent, "/metrics"))[1]

    await street.stop(reader)
    await until(lambda: car_kw() <= 2)
    status = await get(agent, "/status")
    assert status["limit"]["state"] == "fallback" and status["limit"]["words"] in status["warnings"]
