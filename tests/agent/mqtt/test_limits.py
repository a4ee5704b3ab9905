import json

from peakshift_agent.daily import HomeDriver
from tests.helpers.street_harness import until


async def test_a_limit_that_the_broker_retained_holds_until_it_is_lifted(wired, broker):
    street = wired()
    street.file["community"]["supply"] = {"limit_kw": 30, "meter_reader": street.ids[0]}
    watcher = await (await broker.start()).watch()
    topic = f"{street.base}/limit"
    await watcher.send(topic, json.dumps({"limit_kw": 4.2, "until": "2026-01-12T21:00+01:00"}), retain=True)
    (agent,) = await street.start_all()
    await until(lambda: agent.extension(HomeDriver).view().limit.limit_kw == 4.2)
    await watcher.send(topic, "4.2")
    await until(lambda: any("limit over MQTT is ignored" in each for each in agent.warnings()))
    await watcher.send(topic, "lift")
    await until(lambda: agent.extension(HomeDriver).view().limit.limit_kw == 30)
    assert not any("over MQTT" in each for each in agent.warnings())
