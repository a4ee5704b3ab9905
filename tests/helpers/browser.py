"""Real Chromium for the pages' tests. Playwright's async API, so that it shares a test's event loop."""

import shutil
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import pytest

HOSTILE_NAMES = ("<script>alert(1)</script>", "=1+1", "a/b+#", '<a href="x">%{x}</a> $&amp;')
PHONE = {"width": 390, "height": 844}
DESKTOP = {"width": 1280, "height": 900}
PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
"""The headless shell is the same engine without the browser's own windows, and costs less to start."""


@asynccontextmanager
async def open_page(url, *, viewport=DESKTOP, color_scheme="light", expected=()):
    """A loaded page. Leaving fails on a console error, a dialog or a request to any other origin.

    `expected` lists parts of console errors that the test causes on purpose.
    """
    playwright = pytest.importorskip("playwright.async_api")
    program = next(filter(None, map(shutil.which, PROGRAMS)), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    problems = []

    def on_console(message):
        if message.type in ("error", "warning") and not any(part in message.text for part in expected):
            problems.append(message.text)

    async def on_request(route):
        if urlsplit(route.request.url)[:2] == urlsplit(url)[:2]:
            await route.continue_()
        else:
            problems.append(f"outside request: {route.request.url}")
            await route.abort()

    async def on_dialog(dialog):
        problems.append(f"dialog: {dialog.message}")
        await dialog.dismiss()

    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-quic"]
        )
        try:
            context = await browser.new_context(viewport=viewport, color_scheme=color_scheme)
            page = await context.new_page()
            page.set_default_timeout(90_000)
            page.on("console", on_console)
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.on("dialog", on_dialog)
            await page.route("**/*", on_request)
            await page.goto(url)
            yield page
            await page.unroute_all(behavior="ignoreErrors")
        finally:
            await browser.close()
    assert problems == []


async def sign_in(page, token):
    await page.get_by_label("Owner's token").fill(token)
    await page.keyboard.press("Enter")


async def fits_the_screen(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def traces(page, chart):
    """What a chart has drawn: the y values of each trace, by name."""
    await page.locator(f"#{chart} .main-svg").first.wait_for()
    return dict(await page.locator(f"#{chart}").evaluate("node => node.data.map(t => [t.name ?? '', t.y])"))
