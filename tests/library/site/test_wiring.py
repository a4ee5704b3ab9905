import math

import numpy as np
import pytest

from peakshift import InputError, parse_scenario
from peakshift.site.wiring import Circuit, Fuse, Placement, Wiring

GARAGE = {"name": "garage", "limit_amps": 32}
ROW = {"name": "row", "limit_amps": 16, "parent": "garage", "other_amps": 2}
CAR = {
    "kind": "ev", "name": "car", "max_kw": 11, "energy_kwh": 5,
    "arrive": "2026-01-12T00:00:00+00:00", "depart": "2026-01-12T02:00:00+00:00",
}  # fmt: skip
STREET = Wiring(3, circuits=(Circuit("garage", 32), Circuit("row", 16, "garage")))


def street(supply=(), home=(), device=()):
    return parse_scenario(
        {
            "format": 1,
            "start": "2026-01-12T00:00:00+00:00",
            "slot_minutes": 60,
            "slots": 2,
            "tariff": {"c": 0.2},
            "supply": {"limit_amps": 63, "phases": 3, "circuits": [GARAGE, ROW], **dict(supply)},
            "homes": [{"id": "a", "devices": [CAR | dict(device)], **dict(home)}],
        }
    )


def carried(wiring, *load, **how):
    amps = wiring.amps_per_kw(*load, **how)
    return {" ".join(fuse): round(each, 3) for fuse, each in zip(wiring.fuses, amps, strict=True) if each}


def test_fuses_go_by_circuit_and_line_and_only_the_main_follows_the_slots():
    supply = street({"limit_amps": [63, 40]}).supply
    assert supply.wiring.fuses[2:4] == (Fuse("main", "L3"), Fuse("garage", "L1"))
    assert np.allclose(supply.fuse_limits_amps, [[63, 40]] * 3 + [[32, 32]] * 3 + [[16, 16]] * 3)
    assert [supply.wiring.declared_amps(name) for name in supply.wiring.names] == [None, None, 2]


def test_a_plain_limit_is_only_on_the_total():
    supply = street({"limit_amps": None, "limit_kw": 20, "phases": None, "circuits": None}).supply
    assert supply.wiring.fuses == ()
    assert supply.fuse_limits_amps.shape == (0, 2)


def test_a_load_on_one_phase_takes_its_first_line_on_every_circuit_above_it():
    place = Placement("row", ("L2", "L3", "L1"))
    expected = {"main L2": 4.348, "garage L2": 4.348, "row L2": 4.348}
    assert carried(STREET, place, 1) == carried(STREET, place, 1, worst=True) == expected


@pytest.mark.parametrize(
    ("lines", "phases", "expected", "worst"),
    [
        ((), None, [1.449] * 3, [4.348] * 3),
        ((), 3, [1.449] * 3, [1.449] * 3),
        ((), 1, [4.348, 0, 0], [4.348] * 3),
        (("L3",), None, [0, 0, 4.348], [0, 0, 4.348]),
        (("L3", "L1", "L2"), 2, [2.174, 0, 2.174], [2.174, 0, 2.174]),
    ],
)
def test_what_is_not_known_counts_on_all_lines_at_worst(lines, phases, expected, worst):
    place = Placement(lines=lines)
    assert STREET.amps_per_kw(place, phases)[:3] == pytest.approx(expected, abs=1e-3)
    assert STREET.amps_per_kw(place, phases, worst=True)[:3] == pytest.approx(worst, abs=1e-3)


def test_with_no_neutral_one_phase_takes_two_lines():
    supply = street({"neutral": False, "circuits": None}, home={"lines": ["L3", "L1", "L2"]}).supply
    place = Placement(lines=("L3", "L1", "L2"))
    assert supply.limit_kw[0] == pytest.approx(63 * 0.23 * math.sqrt(3))
    assert carried(supply.wiring, place, 1) == {"main L1": 4.348, "main L3": 4.348}
    assert set(carried(supply.wiring, place, 3).values()) == {2.51}


def test_a_device_hangs_where_its_home_does_unless_it_says():
    home = {"circuit": "garage", "lines": ["l2"]}
    assert street(home=home).homes[0].devices[0].placement == Placement("garage", ("L2",))
    own = street(home=home, device={"circuit": "row", "lines": ["L3"]}).homes[0]
    assert (own.placement, own.devices[0].placement) == (
        Placement("garage", ("L2",)),
        Placement("row", ("L3",)),
    )


@pytest.mark.parametrize(
    ("supply", "phases", "amperes", "least_kw"),
    [
        ({}, 3, 10, 4.14),
        ({"volts": 277}, 3, 8, 4.986),
        ({"volts": 208}, 1, 33, 1.248),
        ({"neutral": False}, 3, 17, 2.39),
    ],
)
def test_a_charger_is_told_the_current_at_the_streets_voltage(supply, phases, amperes, least_kw):
    car = street(supply, device={"phases": phases}).homes[0].devices[0]
    assert (car.amperes(6.9), car.min_kw) == (amperes, pytest.approx(least_kw, abs=1e-3))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"supply": {"circuits": [GARAGE | {"parent": "row"}, ROW]}},
            r"circuits\[0\]: parent: closes a circle",
        ),
        ({"supply": {"circuits": [ROW, GARAGE | {"parent": "garage"}]}}, r"\[1\]: parent: closes a circle"),
        ({"supply": {"circuits": [ROW]}}, "parent: is 'garage', and no circuit"),
        ({"supply": {"circuits": [GARAGE, GARAGE]}}, "name: 'garage' is used twice"),
        ({"supply": {"circuits": [GARAGE | {"name": "main"}]}}, "name: is 'main'"),
        ({"supply": {"circuits": [{"name": "garage"}]}}, "limit_amps: is missing"),
        ({"supply": {"circuits": [GARAGE | {"other_amps": 40}]}}, "other_amps: is 40, above"),
        ({"supply": {"other_amps": 64}}, "other_amps: is 64, above"),
        ({"supply": {"limit_amps": None, "phases": None}}, "circuits: needs the number of phases"),
        ({"home": {"circuit": "Garage"}}, "circuit: .*write 'garage'"),
        ({"device": {"circuit": "shed"}}, "device 'car': circuit: is 'shed'"),
        ({"device": {"lines": ["L4"]}}, r"lines\[0\]: is 'L4'"),
        ({"device": {"lines": ["L1", "L1"]}}, "lines: has 'L1' twice"),
        ({"device": {"lines": "L1"}}, "lines: .*list them"),
        ({"device": {"lines": ["L2"]}, "supply": {"phases": 1}}, r"lines\[0\]: is 'L2'"),
        ({"device": {"lines": ["L2"]}, "supply": {"neutral": False}}, "lines: has one line"),
        ({"device": {"phases": 3}, "home": {"lines": ["L2"]}}, "phases: is 3, but its home is on L2 only"),
    ],
)
def test_bad_wiring_is_refused_with_the_field(changes, said):
    with pytest.raises(InputError, match=said):
        street(**changes)
