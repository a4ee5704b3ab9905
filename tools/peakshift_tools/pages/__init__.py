"""The pages that commands write. Each is one file that needs no network, and each template extends one here.

A template lies beside the module that fills it in. What it is given is escaped, so users' text stays text.
"""

import base64
import hashlib
from pathlib import Path

import jinja2
import msgspec

from peakshift_service.web import assets

_TOOLS = Path(__file__).parents[1]
_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_TOOLS),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
# JSON has no infinity, and msgspec writes null for it.
_ENVIRONMENT.policies["json.dumps_function"] = lambda data, **_: msgspec.json.encode(data).decode()


def render(template: str, /, **values: object) -> str:
    """`template` is a path within `peakshift_tools`, such as `report/report.html`."""
    return _ENVIRONMENT.get_template(template).render(values)


def render_with_charts(template: str, script: str, data: object, /, **values: object) -> str:
    """For a template that extends `pages/charts.html`. `script` draws `data`, and no other script may run."""
    paths = assets.plotly_script(), assets.SCRIPT, _TOOLS / script
    scripts = [path.read_text(encoding="utf-8") for path in paths]
    hashes = (base64.b64encode(hashlib.sha256(each.encode()).digest()).decode() for each in scripts)
    allowed = " ".join(f"'sha256-{each}'" for each in hashes)
    return render(
        template,
        policy=f"script-src {allowed}; style-src {assets.STYLE_POLICY}; img-src data:",
        icon=base64.b64encode(assets.ICON.read_bytes()).decode(),
        stylesheet=assets.STYLESHEET.read_text(encoding="utf-8"),
        scripts=scripts,
        data=data,
        **values,
    )
