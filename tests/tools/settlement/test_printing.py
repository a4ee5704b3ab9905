"""A statement on paper, as Chromium prints it."""

import re

from aiohttp import web

from tests.helpers.browser import PHONE, fits_the_screen, open_page
from tests.helpers.street_harness import reserve_port, serving
from tests.tools.settlement.test_settle import SHARED_METER, Street


async def test_a_full_statement_takes_one_sheet_and_any_second_has_the_name(tmp_path):
    street = Street(tmp_path)
    street.meter("ash", lambda time: None if time.day == 9 else -2 if 10 <= time.hour < 15 else 0.8)
    street.meter("birch", 0.5)
    members = street.members("id,name\nash,Ada Lovelace\nbirch,Bo\n")
    street.settle(SHARED_METER + "peak_price = 9\n", *members, "--invoice", "300", "--estimate", "zero")
    statement = next(street.out.rglob("ash*.html")).read_bytes()

    async def serve(_request):
        return web.Response(body=statement, content_type="text/html")

    with reserve_port() as holder:
        port = holder.getsockname()[1]
        async with serving(port, serve), open_page(f"http://127.0.0.1:{port}/", viewport=PHONE) as page:
            assert await fits_the_screen(page)
            for paper in ("A4", "Letter"):
                assert len(re.findall(rb"/Type /Page\b", await page.pdf(format=paper))) == 1

            async def second_sheet():
                return re.findall(
                    rb"stream\n(.*?)endstream", await page.pdf(format="A6", page_ranges="2"), re.S
                )

            named = await second_sheet()
            assert named == await second_sheet()
            await page.get_by_text("Ada Lovelace").evaluate_all(
                "all => all.forEach(n => (n.style.opacity = 0))"
            )
            assert named != await second_sheet()
