import asyncio

import pytest
from aiohttp import web

from peakshift_service import fetching
from peakshift_service.fetching import Fetcher, FetchError


def fetcher():
    return Fetcher("the prices", "source")


def answering(seen=None, **reply):
    async def answer(request):
        if seen is not None:
            seen.append(request)
        return web.Response(**reply)

    return answer


@pytest.mark.parametrize(
    ("status", "headers", "pause_s"),
    [
        (429, {"Retry-After": "120"}, 120),
        (503, {"Retry-After": "Mon, 12 Jan 2026 10:05:00 GMT", "Date": "Mon, 12 Jan 2026 10:00:00 GMT"}, 300),
        (429, {"Retry-After": "soon"}, 600),
        (429, {"X-Ratelimit-Retry-At": "2026-01-12T11:50+01:00", "Date": "Mon, 12 Jan 2026 10:00 GMT"}, 3000),
        (429, {"X-Ratelimit-Retry-At": "2020-01-12T11:50+01:00"}, 600),
        (429, {"Retry-After": "9" * 400}, 86400),
    ],
)
async def test_a_server_that_asks_for_a_pause_is_left_alone(serve, status, headers, pause_s):
    seen = []
    url = await serve(answering(seen, status=status, headers=headers))
    guest = fetcher()
    for named in (str(status), "asked for a pause"):
        with pytest.raises(FetchError, match=named):
            await guest.get(url)
    assert len(seen) == 1
    assert pause_s - 60 < guest.pause_s <= pause_s


async def test_an_error_keeps_the_reply_and_hides_the_key(serve):
    url = await serve(answering(status=401, text="no such token"))
    guest = fetcher()
    with pytest.raises(FetchError) as caught:
        await guest.get(f"{url}/secret?key=secret")
    assert (caught.value.status, caught.value.body, guest.pause_s) == (401, b"no such token", 0)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("name", "named"), [("slow", "no answer"), ("huge", "MiB"), ("loop", "without end")])
async def test_a_fetch_has_bounds(serve, monkeypatch, name, named):
    async def answer(_request):
        await asyncio.sleep(60 if name == "slow" else 0)
        if name == "loop":
            raise web.HTTPFound("/again")
        response = web.Response(body=b"1" * (5 << 20))
        response.enable_compression()
        return response

    monkeypatch.setattr(fetching, "TIMEOUT_S", 0.05 if name == "slow" else 60)
    with pytest.raises(FetchError, match=named):
        await fetcher().get(await serve(answer))


async def test_a_token_follows_no_redirect_to_another_server(serve):
    seen = []
    other = await serve(answering(seen, text="found", headers={"Link": '</2>; rel="next"'}))
    first = await serve(answering(seen, status=302, headers={"Location": other}))
    reply = await fetcher().get(first, {"X-Key": "secret"})
    assert (reply.body, reply.next_url) == (b"found", f"{other}/2")
    assert [request.headers.get("X-Key") for request in seen] == ["secret", None]


async def test_the_proxy_variables_are_honoured_except_for_this_machine(serve, monkeypatch):
    url = await serve(answering(text="direct")) + "/prices"
    monkeypatch.setenv("http_proxy", await serve(answering(text="by proxy")))
    monkeypatch.setenv("no_proxy", "")
    assert (await fetcher().get(url)).body == b"direct"
    monkeypatch.setattr(fetching, "is_loopback", lambda _host: False)
    assert (await fetcher().get(url)).body == b"by proxy"
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert (await fetcher().get(url)).body == b"direct"
