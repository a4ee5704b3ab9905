"""The examples in each earlier release's manual run on today's code."""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from tests.helpers.release import TODAY, agreed

pytestmark = pytest.mark.long

RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-W", "error", "-c"]}
TOPICS = (
    "chargers", "community", "contract", "deployment", "devices", "home-assistant", "household",
    "meter-files", "paper", "prices", "replay", "research", "swarm",
)  # fmt: skip
PAGES = ["README.md", *(f"docs/{topic}.md" for topic in TOPICS)]


def blocks(page):
    tokens = MarkdownIt("commonmark").parse(page.read_text("utf-8"))
    return [(token.info, token.content) for token in tokens if token.type == "fence"]


def first_of_free_ports(count):
    for first in range(17600, 18600, count):
        with suppress(OSError), ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.create_server(("127.0.0.1", port)))
            return first
    raise AssertionError("no ports are free")


def test_every_page_with_an_example_is_listed(earlier):
    """But for protocol.md, whose example is of a protocol and an encoder that are not kept."""
    pages = (page for page in earlier.root.rglob("*.md") if any(info in RUNNERS for info, _ in blocks(page)))
    assert {page.relative_to(earlier.root).as_posix() for page in pages} - {*PAGES} == {"docs/protocol.md"}


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(earlier, site, page):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Today's manual uses the same ports, and its test may be running.
    ports = {"127.0.0.1:7491": site.address(), "--port 7600": f"--port {first_of_free_ports(10)}"}
    for info, text in blocks(earlier.root / page) if (earlier.root / page).exists() else ():
        for printed, free in ports.items():
            text = text.replace(printed, free)
        if title := re.search(r'title="([^"]+)"', info):
            (site.folder / title[1]).parent.mkdir(parents=True, exist_ok=True)
            (site.folder / title[1]).write_text(text, "utf-8")
        elif info in RUNNERS:
            done = subprocess.run(
                [*RUNNERS[info], text],
                cwd=site.folder,
                env=TODAY.environment | {"PATH": path},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{text}\n{done.stdout}\n{done.stderr}"


def test_the_configuration_pages_street_agrees(earlier, site):
    page = (earlier.root / "docs/configuration.md").read_text("utf-8")
    free = {address: site.address() for address in set(re.findall(r"127\.0\.0\.1:74\d\d", page))}
    for name, text in re.findall(r'```toml title="(\w+)\.toml"\n(.*?)```', page, re.DOTALL):
        moved = re.sub(r"127\.0\.0\.1:74\d\d", lambda match: free[match[0]], text)
        # [api] is the last table of each file.
        (site.folder / f"{name}.toml").write_text(f'{moved}token_file = "{name}.token"\n')
    members = {path.stem: site.start(TODAY, path) for path in sorted(site.folder.glob("*.toml"))}
    plans, _ = agreed([members[name] for name in ("ash", "birch", "cedar")])
    assert sum(plans[2]["devices"][0]["plan_kwh"]) == pytest.approx(10)
