"""A home's real topics, for its page and for `doctor`. An id such as `Flat 1` is not spelt out in them."""

from peakshift.errors import shown
from peakshift_agent.config import AgentConfig
from peakshift_agent.edits.documents import HomeTopic
from peakshift_agent.mqtt.settings import read_mqtt


def topic_list(config: AgentConfig) -> list[HomeTopic]:
    """Empty for a file without `[mqtt]`. Raises `InputError`."""
    settings = read_mqtt(config)
    if settings is None:
        return []
    topics = settings.topics
    return [
        HomeTopic(topics.wish, "send wishes here"),
        HomeTopic(topics.reading, "send readings here"),
        HomeTopic(topics.state(None), "the home's state"),
        *(
            HomeTopic(topics.state(device.name), f"the state of {shown(device.name)}")
            for device in config.home_config.pattern.devices
        ),
        HomeTopic(topics.availability, "whether the agent is online"),
        HomeTopic(topics.discovery, "discovery, for Home Assistant"),
    ]
