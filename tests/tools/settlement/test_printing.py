"""A statement on paper, as Chromium prints it."""

import re

import pytest
from aiohttp import web

from tests.helpers.browser import PHONE, fits_the_screen, open_page
from tests.helpers.street_harness import reserve_port, serving
from tests.tools.settlement.test_drivers import Garage
from tests.tools.settlement.test_settle import SHARED_METER, Street


def of_a_home(tmp_path):
    street = Street(tmp_path)
    street.meter("ash", lambda time: None if time.day == 9 else -2 if 10 <= time.hour < 15 else 0.8)
    street.meter("birch", 0.5)
    members = street.members("id,name\nash,Ada Lovelace\nbirch,Bo\n")
    street.settle(SHARED_METER + "peak_price = 9\n", *members, "--invoice", "300", "--estimate", "zero")
    return next(street.out.rglob("ash*.html")).read_bytes()


def of_a_driver(tmp_path):
    garage = Garage(tmp_path)
    garage.rows(
        *(
            f"Ada Lovelace,04A1B2C3,bay-12,2026-02-{day:02} 17:00,2026-02-{day:02} 23:00,9"
            for day in range(1, 29)
        )
    )
    garage.settle(
        SHARED_METER + "peak_price = 9\n", "--markup", "0.1", "--monthly-fee", "5", "--peak-charge", "13.50"
    )
    return (garage.out / "ada-lovelace.html").read_bytes()


@pytest.mark.parametrize("written", [of_a_home, of_a_driver])
async def test_a_full_statement_takes_one_sheet_and_any_second_has_the_name(tmp_path, written):
    statement = written(tmp_path)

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
