"""An assessment as one page for a members' meeting. It needs no network, and shows no home's readings."""

import re

from peakshift_tools.assessment import wording
from peakshift_tools.assessment.verdict import Assessment, Verdict
from peakshift_tools.pages import render_with_charts
from peakshift_tools.replaying.report import SCRIPT, chart_data
from peakshift_tools.replaying.wording import WAYS

_TONES = {Verdict.SAVES: "good", Verdict.ONLY_PEAKSHIFT_COPES: "good", Verdict.CLOSE: "warn"}
_FLAG = re.compile(r"`([\w-]+)`")


def assessment_page(assessment: Assessment) -> str:
    drawn = [way for way in wording.SHOWN_WAYS if way in WAYS or way == assessment.rival]
    load_kw = {wording.NAMES[way]: assessment.figures[way].load_kw.round(2).tolist() for way in drawn}
    data = chart_data(assessment.replay) | {"load_kw": load_kw, "rival": wording.NAMES[assessment.rival]}
    tone = _TONES.get(assessment.verdict, "bad")
    values = {"assessment": assessment, "wording": wording, "ways": WAYS, "tone": tone, "flag": _FLAG}
    return render_with_charts("assessment/assessment.html", SCRIPT, data, **values)
