"""`swarm --watch`: the street's page, with the graph and a switch for each home."""

import math
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cached_property

from aiohttp import web

from peakshift.model import game
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.addresses import LOOPBACK, Address
from peakshift_service.links.listener import bind
from peakshift_service.links.pool import HTTP_LOG
from peakshift_service.web import community_view as views
from peakshift_service.web.pages import page_routes, refuse_other_sites
from peakshift_tools.swarm.layout import links_of
from peakshift_tools.swarm.observer import SETTLED, Observer

_MOST_IN_SPRING_LAYOUT = 300
"""A spring layout of more homes is slow and shows nothing, so they sit on a circle."""
_MOST_LINKS_DRAWN = 20_000
_MOST_NOTICES = 5
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@asynccontextmanager
async def serve_page(
    observer: Observer, set_running: Callable[[str, bool], None], port: int
) -> AsyncIterator[str]:
    """Gives the page's address. Its secret path keeps out other sites and this machine's other users."""
    page = _Page(observer, set_running)
    prefix = f"/{secrets.token_urlsafe(16)}"
    inner = web.Application()
    app = web.Application(client_max_size=1 << 12)
    inner.add_routes(page_routes(views.PAGE))
    inner.add_routes(
        [
            web.get("/community", page.view),
            web.get("/graph", page.graph),
            web.post("/{verb:start|stop}", page.switch),
        ]
    )
    app.add_subapp(prefix, inner)
    runner = web.AppRunner(app, access_log=None, logger=HTTP_LOG, shutdown_timeout=0.1)
    with bind(Address(LOOPBACK, port), "--watch-port") as listener:
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield f"http://{LOOPBACK}:{listener.getsockname()[1]}{prefix}/"
        finally:
            await runner.cleanup()


class _Page:
    """The page's request handlers. They read the observer, and change nothing but which homes run."""

    def __init__(self, observer: Observer, set_running: Callable[[str, bool], None]) -> None:
        self._observer = observer
        self._set_running = set_running
        self._scenario = observer.setup.scenario
        self._rules = observer.setup.rules
        before = game.total_load(self._scenario.baselines_kwh(), self._rules.size)
        self._before_kw = views.kilowatts(before, self._scenario.grid)

    async def view(self, _request: web.Request) -> web.Response:
        observer = self._observer
        grid = self._scenario.grid
        terms = observer.setup.terms
        loads = {float(number): load for number, load in observer.loads_by_round().items()}
        notices = list(self._scenario.warnings[:_MOST_NOTICES])
        states = observer.states.keys() - {"stopped"}
        if agreement := observer.agreement:
            state = "converged" if agreement.converged else "not converged"
            loads = {number: load for number, load in loads.items() if number < agreement.rounds}
            loads[agreement.rounds] = agreement.load_kwh
            if agreement.homes > len(observer.present):
                notices.append(
                    "The agreement stands: a home that stops after it still has its plan to follow."
                )
        elif "negotiating" in states:
            state = "negotiating"
        else:
            state = "starting" if states == {"starting"} else "waiting"
            if "stopped" in observer.states and states <= {*SETTLED, "kept", "alone"}:
                notices.append(
                    "The running homes share no agreement yet. Stopped homes may have cut the graph."
                )
        return views.respond(
            views.CommunityView(
                state=state,
                mode=self._rules.mode,
                method=self._rules.method,
                size=self._rules.size,
                rounds=float(observer.rounds),
                messages=observer.messages,
                target_gap=self._rules.gap,
                edges=views.edges(grid),
                before_kw=self._before_kw,
                frames=[
                    views.Frame(float(number), views.kilowatts(load, grid)) for number, load in loads.items()
                ],
                checks=views.gaps(observer.checks),
                members=[
                    views.MemberView(name, home.state, home.state not in ("starting", "stopped"))
                    for name, home in observer.homes.items()
                ],
                notices=notices,
                launcher=True,
                limit_kw=views.limits(terms),
                export_limit_kw=views.limits(terms, export=True),
            )
        )

    async def graph(self, _request: web.Request) -> web.Response:
        return views.respond(self._graph)

    async def switch(self, request: web.Request) -> web.Response:
        refuse_other_sites(request)
        try:
            home = (await request.json())["id"]
            self._observer.homes[home]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise web.HTTPBadRequest(text='send {"id": ID} with the id of a home') from None
        running = request.match_info["verb"] == "start"
        if not running and list(self._observer.present) == [home]:
            raise web.HTTPConflict(text="the last running home cannot be stopped")
        self._set_running(home, running)
        return views.respond({})

    @cached_property
    def _graph(self) -> dict[str, object]:
        """Places in the order of the homes, then the coordinator's. Links are pairs of indices."""
        index = {name: number for number, name in enumerate([*self._scenario.ids, COORDINATOR])}
        links, spares = (
            [(index[one], index[other]) for one, other in pairs[:: len(pairs) // _MOST_LINKS_DRAWN + 1]]
            for pairs in links_of(self._observer.setup)
        )
        x, y = zip(*self._places(links), strict=True)
        return {"x": x, "y": y, "links": links, "spares": spares}

    def _places(self, links: list[tuple[int, int]]) -> list[tuple[float, float]]:
        homes = self._rules.size
        if self._rules.mode == "coordinator":  # a sunflower spreads any number of homes evenly around it
            polar = [(math.sqrt(number + 3), number * _GOLDEN_ANGLE) for number in range(homes)]
            return [
                (radius * math.cos(angle), radius * math.sin(angle)) for radius, angle in [*polar, (0, 0)]
            ]
        import networkx

        graph: networkx.Graph[int] = networkx.empty_graph(homes)
        graph.add_edges_from(links)
        places = networkx.circular_layout(graph)
        if homes <= _MOST_IN_SPRING_LAYOUT:
            places = networkx.spring_layout(graph, pos=places, iterations=100, seed=0)
        return [(float(places[number][0]), float(places[number][1])) for number in range(homes)]
