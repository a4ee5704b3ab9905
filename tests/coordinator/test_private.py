"""What reaches a real coordinator, and what real agents refuse of it."""

import numpy as np
import pytest
from msgspec import structs

from peakshift.errors import PeerError
from peakshift.negotiation.hub import Hub
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.masking import masks
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.wire.messages import Data, MaskedReport, Partners, decode
from peakshift_coordinator.coordinator import Coordinator
from peakshift_service.links import signatures
from peakshift_service.links.key_signer import keyring_for
from peakshift_service.links.tls import Credentials
from peakshift_tools.membership.authority import Authority
from tests.helpers.certificates import revoking
from tests.helpers.street_harness import until


@pytest.fixture
def received(monkeypatch):
    """Every message that the coordinator's sockets deliver, with its sender."""
    messages, deliver = [], Coordinator.deliver

    def record(node, peer, data, now):
        messages.append((peer, data))
        deliver(node, peer, data, now)

    monkeypatch.setattr(Coordinator, "deliver", record)
    return messages


def holds_plan(data, plan_kwh, size):
    """Whether the plan lies anywhere in these bytes, as doubles or as the whole numbers that are added up."""
    for offset in range(8):
        words = np.frombuffer(data[offset : offset + (len(data) - offset) // 8 * 8], "<u8")
        for numbers in (words.view("<f8"), masks.to_kwh(words, size)):
            if len(numbers) >= len(plan_kwh):
                windows = np.lib.stride_tricks.sliding_window_view(numbers, len(plan_kwh))
                with np.errstate(all="ignore"):
                    if (np.abs(windows - plan_kwh) < 0.05).all(axis=1).any():
                        return True
    return False


@pytest.mark.parametrize(
    ("private", "rules"),
    [
        (False, {}),
        (True, {}),
        (False, {"supply": {"limit_kw": 500}}),
        (True, {"supply": {"limit_kw": 500}}),
    ],
)
async def test_no_plan_reaches_a_private_coordinator_and_every_plan_an_open_one(
    make_street, received, private, rules
):
    street = make_street(4, "coordinator", authority=Authority.create(), private=private, **rules)
    drafts = {name: [] for name in street.ids}
    for name in street.ids:
        await street.start(name, on_step=drafts[name].append)
    await street.start(COORDINATOR)
    agreement = await street.agreed()
    plans = {agent.id: agent.machine.plan.net_kwh for agent in street.agents}
    assert agreement.load_kwh == pytest.approx(sum(plans.values()), abs=1e-6)
    for name, plan_kwh in plans.items():
        sent = b"".join(data for peer, data in received if peer == name)
        found = [holds_plan(sent, each, 4) for each in (plan_kwh, *drafts[name])]
        assert len(found) > 1 and found == [not private] * len(found)


async def test_a_swapped_key_is_refused(make_street, received, monkeypatch):
    street = make_street(4, "coordinator", authority=Authority.create(), private=True)
    victim, send, own_key = street.ids[0], Hub._send, Keyring("any").new_card().key

    def swap(hub, peer, message):
        if peer == victim and isinstance(message, Partners):
            first, *others = message.cards
            message = structs.replace(message, cards=(structs.replace(first, key=own_key), *others))
        send(hub, peer, message)

    monkeypatch.setattr(Hub, "_send", swap)
    agent, *_ = await street.start_all()
    await until(lambda: any("has not signed" in warning for warning in agent.warnings()))
    frames = [decode(data) for peer, data in received if peer == victim]
    assert not any(isinstance(frame, Data) and isinstance(frame.message, MaskedReport) for frame in frames)


@pytest.mark.parametrize("in_child", [False, True])
def test_a_key_counts_only_under_its_homes_own_valid_certificate(tmp_path, monkeypatch, in_child):
    authority = Authority.create()
    files = {name: authority.equip(name, tmp_path / f"is-{name}") for name in ("a", "b", "c", COORDINATOR)}
    files["old"] = authority.equip("old", tmp_path / "old", days=-1)
    files["foreign"] = Authority.create().equip("b", tmp_path / "foreign")
    cards = {name: keyring_for("b", Credentials(each)).new_card() for name, each in files.items()}
    credentials = Credentials(files["a"])
    keyring = keyring_for("a", credentials)
    if in_child:
        monkeypatch.setattr(signatures, "sys", type("Fresh", (), vars(signatures.sys) | {"modules": {}}))
        monkeypatch.setattr(signatures, "_LABEL", b"only the child can get it right")
    own_card = keyring.new_card()
    assert len(keyring.secrets([cards["b"], own_card])) == 2
    forged = [
        cards["foreign"],
        cards["c"],
        cards[COORDINATOR],
        Keyring("b").new_card(),
        structs.replace(cards["b"], certificate=cards["b"].certificate[:-9]),
    ]
    for card in forged[: 1 if in_child else None]:
        with pytest.raises(PeerError, match="home 'b' has not signed"):
            keyring.secrets([card])
    with pytest.raises(PeerError, match="expired"):
        keyring.secrets([structs.replace(cards["old"], home="old")])
    files["a"].revoked.write_bytes(revoking(authority, files["b"]))
    assert credentials.reload()
    with pytest.raises(PeerError, match="revoked"):
        keyring.secrets([cards["b"]])
