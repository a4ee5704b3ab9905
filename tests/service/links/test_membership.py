"""Running agents under mutual TLS."""

import ssl

import aiohttp
import pytest

from peakshift.errors import InputError, PeerError
from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.wire.greeting import Greeting
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
from peakshift_service.links.addresses import Address
from peakshift_service.links.dialling import probe
from peakshift_service.links.listener import bind
from peakshift_service.links.tls import Credentials
from peakshift_tools.membership.authority import Authority
from tests.helpers.certificates import revoking
from tests.helpers.street_harness import farewell, fetch, until


@pytest.fixture
def authority():
    return Authority.create()


def client(files=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if files:
        context.load_cert_chain(files.certificate, files.key)
    return context


@pytest.mark.parametrize("mode", ["coordinator", "gossip"])
async def test_members_negotiate_over_tls_and_part_cleanly(make_street, authority, mode, caplog):
    street = make_street(3, mode, authority=authority)
    await street.start_all()
    await street.agreed()
    assert street.gap() <= 1e-4
    for name in street.members:
        await street.stop(name)
    assert not caplog.records


@pytest.mark.parametrize(
    ("kind", "logged"),
    [
        ("plain", "http request"),
        ("missing", "did not return a certificate"),
        ("foreign", "unable to get local issuer"),
        ("expired", "has expired"),
        ("revoked", "revoked"),
    ],
)
async def test_only_a_valid_certificate_is_let_in(make_street, authority, tmp_path, kind, logged, caplog):
    street = make_street(2, authority=authority)
    own, other = street.ids
    issuer = Authority.create() if kind == "foreign" else authority
    files = issuer.equip(other, tmp_path / "bad", days=-1 if kind == "expired" else 9)
    if kind == "revoked":
        street.tls[own].revoked.write_bytes(revoking(authority, files))
    agent = await street.start(own)
    context = None if kind == "plain" else client(None if kind == "missing" else files)
    for _ in range(2):
        with pytest.raises(aiohttp.ClientError):
            async with street.posing_as(other, own, context):
                pass
    assert caplog.text.count(logged) == 1
    async with street.posing_as(other, own, client(street.tls[other])):
        assert agent.links.connected == [other]


@pytest.mark.parametrize("victim", ["home-002", COORDINATOR])
async def test_one_member_cannot_speak_as_another(make_street, authority, victim):
    street = make_street(3, "coordinator", links=[(0, 1), (0, 2)], authority=authority)
    await street.start_all()
    agreement = await street.agreed()
    async with street.socket_to("home-001", client(street.tls["home-003"])) as ws:
        await ws.send_bytes(Greeting(victim, "home-001").encode())
        assert "home 'home-003' tried to speak as" in (await farewell(ws))[1]
    assert (await street.agreed()).id == agreement.id


async def test_one_member_cannot_answer_as_another(make_street, authority):
    street = make_street(3, authority=authority)
    own, wanted, found = street.ids
    street.files[own]["neighbours"] = [{"id": wanted, "address": street.ports[found]}]
    await street.start(found)
    agent = await street.start(own)
    await until(lambda: f"is that of home '{found}'" in (agent.links.problem(wanted) or ""))
    assert not agent.links.connected


async def test_a_listener_from_another_community_is_not_greeted(make_street, authority, tmp_path):
    street = make_street(2, authority=Authority.create())
    own, other = street.ids
    listener = await street.start(other)
    with pytest.raises(PeerError, match="certificate is not accepted"):
        await probe(own, other, listener.link_address, Credentials(authority.equip(own, tmp_path / "own")))


async def test_a_revocation_closes_the_open_link_and_a_new_certificate_reopens_it(make_street, authority):
    street = make_street(2, authority=authority)
    agent, other = await street.start_all()
    await street.agreed()
    street.tls[agent.id].revoked.write_bytes(revoking(authority, street.tls[other.id]))
    await until(lambda: "revoked" in (agent.links.problem(other.id) or ""))
    assert not agent.links.connected
    authority.equip(other.id, street.path(other.id).parent)
    await until(lambda: agent.links.connected)
    await street.agreed()


async def test_a_neighbours_certificate_reads_no_plan(make_street, authority):
    street = make_street(2, authority=authority)
    own, other = street.ids
    street.files[own]["api"]["listen"] = "0.0.0.0:7471"
    config, context = read_agent_config(street.write(own)), client(street.tls[other])
    async with Agent(config, api_socket=bind(Address("127.0.0.1", 0))) as agent:
        for route in ("/plan", "/bill", "/status"):
            assert (await fetch(f"https://{agent.api_address}{route}", ssl=context))[0] == 401
            assert (await fetch(f"https://{agent.api_address}{route}", agent.token, ssl=client()))[0] == 200
            with pytest.raises(aiohttp.ContentTypeError, match="404"):
                await fetch(f"https://{agent.link_address}{route}", agent.token, ssl=context)


async def test_an_agent_does_not_start_on_another_homes_certificate(make_street, authority):
    street = make_street(2, authority=authority)
    authority.equip(street.ids[1], street.path(street.ids[0]).parent)
    with pytest.raises(InputError, match="belongs to home"):
        await street.start(street.ids[0])
