import pytest

from peakshift import InputError

SHELLY = {"kind": "shelly", "url": "127.0.0.1"}
SERIAL = {"kind": "eastron", "device": "/dev/ttyUSB0"}


def test_an_address_needs_no_scheme_and_modbus_no_port(configure):
    meters, _ = configure(SHELLY, {"measures": "home", "kind": "eastron", "url": "127.0.0.1"})
    assert [str(meter.place) for meter in meters] == ["http://127.0.0.1", "tcp://127.0.0.1:502"]


@pytest.mark.parametrize(
    ("tables", "setting", "said"),
    [
        ([SHELLY | {"measures": "garage"}], {}, r"meters\[0\]: measures: is 'garage', and no circuit"),
        ([SHELLY | {"measures": None}], {}, "measures: is missing"),
        ([SHELLY, SHELLY], {}, r"meters\[1\]: measures: 'main' has a meter already"),
        ([SHELLY], {"meter_reader": None}, "set meter_reader = 'a'"),
        ([SHELLY | {"measures": "home"}], {"member": ""}, "the coordinator has none"),
        ([SHELLY | {"kind": "Shelly3EM"}], {}, "kind: .*write 'shelly'"),
        ([SHELLY | {"baud": 9600}], {}, "'baud': is not a known field"),
        ([SHELLY | {"url": "http://admin:20250101@127.0.0.1"}], {}, "url: holds a login"),
        ([SHELLY | {"url": "http://admin:20250101@[::1"}], {}, "url: is not an address"),
        ([SHELLY | {"password": 20250101}], {}, "password: is not text"),
        ([{"kind": "p1", "url": "127.0.0.1"}], {}, "url: has no port"),
        ([{"kind": "p1"}], {}, "url: is missing.*`device`"),
        ([SERIAL | {"kind": "sunspec"}], {}, "reversed: is missing"),
        ([SERIAL, SERIAL | {"measures": "home"}], {}, "device: is also the port of"),
    ],
)
def test_a_bad_meter_is_refused_with_the_field_and_no_password(configure, tables, setting, said):
    with pytest.raises(InputError, match=said) as caught:
        configure(*tables, **setting)
    assert "20250101" not in str(caught.value)
