"""A home's real topics, for its page and for `doctor`. An id such as `Flat 1` is not spelt out in them."""

from msgspec import Struct

from peakshift.errors import shown
from peakshift_agent.config import AgentConfig
from peakshift_agent.mqtt.settings import read_mqtt


class TopicUse(Struct, frozen=True):
    topic: str
    use: str


def topic_list(config: AgentConfig) -> list[TopicUse]:
    """Empty for a file without `[mqtt]`. Raises `InputError`."""
    settings = read_mqtt(config)
    if settings is None:
        return []
    topics = settings.topics
    return [
        TopicUse(topics.wish, "send wishes here"),
        TopicUse(topics.reading, "send readings here"),
        TopicUse(topics.state(None), "the home's state"),
        *(
            TopicUse(topics.state(device.name), f"the state of {shown(device.name)}")
            for device in config.home_config.pattern.devices
        ),
        TopicUse(topics.availability, "whether the agent is online"),
        TopicUse(topics.discovery, "discovery, for Home Assistant"),
    ]
