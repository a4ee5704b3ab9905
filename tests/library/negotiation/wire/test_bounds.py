from random import Random

import numpy as np
import pytest

from peakshift.errors import PeerError
from peakshift.negotiation.masking.masks import pack_words
from peakshift.negotiation.masking.summands import Summands
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import MAX_MESSAGE_BYTES, pack_vector
from peakshift.negotiation.wire.messages import (
    CheckRequest,
    Data,
    Finding,
    MaskedReport,
    PlanReport,
    PriceUpdate,
    Search,
    decode,
    encode,
    max_message_bytes,
)
from peakshift.vectors import MAX_SLOTS
from tests.helpers.chaos import cars, street_of


def terms_of(slots, rows):
    circuits = [{"name": f"c{number}", "limit_amps": 16} for number in range(rows - 1)]
    supply = {"limit_kw": 50, "phases": 1, "circuits": circuits}
    return street_of(cars(3, slots) | {"supply": supply}).setup.terms


def carried(message, terms):
    return decode(encode(Data(1, 1, 0, message)), max_message_bytes(terms)).message


@pytest.mark.parametrize(("rows", "slots"), [(11, 192), (65, 192), (65, MAX_SLOTS)])
def test_rows_of_prices_and_their_masked_reports_pass_the_codec(rows, slots):
    terms = terms_of(slots, rows)
    bounds, summands = Bounds(terms), Summands(terms)
    values = np.linspace(1, 2, rows * slots)
    data = pack_vector(values)
    update = carried(
        PriceUpdate(data, 3, None, CheckRequest(data, Search.NONE), False, True, data, data), terms
    )
    for vector in (
        bounds.load(update.load),
        bounds.weight(update.weight),
        bounds.surcharge(update.check.surcharge),
    ):
        assert np.array_equal(vector, values)

    report = PlanReport(1, data, b"", Finding(0.1, False, None, 0), data[: 8 * bounds.totals], True, 1)
    masked = carried(MaskedReport(1, pack_words(summands.write(report, values, Random(0))), 1), terms)
    lengths = summands.lengths(is_first=False, has_finding=True)
    assert np.allclose(summands.read(np.frombuffer(masked.words, "<u8"), lengths, 1, 1).plan_kwh, values)
    assert max_message_bytes(terms) <= MAX_MESSAGE_BYTES


def test_a_street_of_one_row_refuses_more():
    terms = terms_of(192, 1)
    with pytest.raises(PeerError, match="for 192 numbers"):
        Bounds(terms).load(bytes(8 * 2 * 192))
    with pytest.raises(PeerError, match="bytes in one message"):
        carried(MaskedReport(1, bytes(8 * 65 * 192), 1), terms)


def test_without_a_contract_a_home_accepts_no_surcharge():
    """So the gap that it reports is the Nash gap, whatever the coordinator says."""
    with pytest.raises(PeerError):
        Bounds(street_of(cars(3)).setup.terms).surcharge(pack_vector(np.ones(24)))
