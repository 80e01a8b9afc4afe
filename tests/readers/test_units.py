import pytest

from phenomig_cli.readers.units import LENGTH, RATE, SLOPE, SPEED, TIME, measure


@pytest.mark.parametrize(
    ("text", "dimension", "size"),
    [
        ("10 turns/h", RATE, 10),
        ("2 cycles per minute", RATE, 120),
        ("1 Hz", RATE, 3600),
        ("3 h⁻¹", RATE, 3),
        ("48 hrs", TIME, 48),
        ("2 Days", TIME, 48),
        ("30 mins", TIME, 0.5),
        ("1 week", TIME, 168),
        ("90 sec", TIME, 0.025),
        ("2 micrometres", LENGTH, 2),
        ("1 µm min-1", SPEED, 60),
        ("8 px", LENGTH, 4),
        ("8 pixels/h", SPEED, 4),
        ("8 /px", SLOPE, 16),
    ],
)
def test_units_that_people_use(text, dimension, size):
    assert measure(text, dimension, lambda: 0.5) == pytest.approx(size)


@pytest.mark.parametrize(
    ("text", "dimension"),
    [
        *((text, TIME) for text in ("48 hs", "2 ds", "1 a", "3 fortnights", "5 Ms")),
        *((text, LENGTH) for text in ("3 pt", "2 mil", "4 Mm", "5 uM", "1 pc", "2 um*rad")),
        *((text, RATE) for text in ("10 rad/h", "3 rpm", "10 deg/min", "2 Bq")),
    ],
)
def test_other_units_are_refused(text, dimension):
    with pytest.raises(ValueError, match="unknown unit"):
        measure(text, dimension)


def test_pixels_need_a_size():
    with pytest.raises(ValueError, match="Set `pixel_size`"):
        measure("1024 px", LENGTH)
