import math

import pytest

from isaccd.wording import quantity


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        ((150.0, "ms", 2), "150 ms"),
        ((0.15, "s", 2), "150 ms"),
        ((0.99999, "s"), "1 s"),
        ((5e-5, "s"), "50 µs"),
        ((-3600.2, "s"), "-3600 s"),
        ((0, "s"), "0 s"),
        ((2.45e9, "Hz"), "2.45 GHz"),
        ((0.025, "Hz"), "0.025 Hz"),
        ((123456.7,), "123457"),
        ((0.000012345,), "0.0000123"),
        ((100, "m"), "100 m"),
        ((1e-30,), "1e-30"),
        ((math.inf, "s"), "inf s"),
        ((math.nan, "dB"), "nan dB"),
    ],
)
def test_a_quantity_is_printed_as_an_engineer_writes_it(arguments, printed):
    assert quantity(*arguments) == printed
