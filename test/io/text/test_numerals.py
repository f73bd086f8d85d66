import numpy as np
import pytest

from ekf_slam_ros.io.text.numerals import parse_degrees, readings


@pytest.mark.parametrize("marks", [",.", ".,", " ,", " .", "'.", "\u202f,", "\u2019."])
def test_grouped_numbers_have_one_reading(marks):
    random = np.random.default_rng(0)
    for value in (random.choice([-1, 1], 200) * 10 ** random.uniform(-2, 9, 200)).round(2):
        text = f"{value:,.2f}".translate(str.maketrans(",.", marks))
        assert readings(text) == {marks[1]: value}


def test_three_digits_after_one_mark_have_two():
    assert readings("1,204") == {".": 1204, ",": 1.204}
    assert readings("0,204") == {",": 0.204}


@pytest.mark.parametrize("text", ["1,20,4", "1.2.3", "12 04", "1,204.5,6", "1_000", "nan", "1e999"])
def test_what_is_no_number(text):
    with pytest.raises(ValueError, match=r"\w"):
        readings(text)


@pytest.mark.parametrize(
    "form",
    [
        "{d}°{m:02}'{s:08.5f}\"{h}",
        "{h} {d}\u00ba {m}\u2032 {s:.5f}\u2033",
        "{sign}{d}° {m}' {s:.5f}''",
        "{sign}{d}:{m:02}:{s:.5f}",
        "{d} {m} {s:.5f} {h}",
        "{d}-{m}-{s:.5f}{h}",
        "{d}d{m}m{s:.5f}s{h}",
        "{sign}{d}d{m}m{s:.5f}s",
        "{d} deg {m}' {s:.5f}\" {h}",
        "{h}{d}°{minutes:.7f}'",
        "{size:.9f}{h}",
    ],
)
def test_degrees_in_any_spelling(form):
    for value in [-0.5, *np.random.default_rng(0).uniform(-90, 90, 50)]:
        d, minutes = divmod(abs(value) * 60, 60)
        parts = {"d": int(d), "m": int(minutes), "s": minutes % 1 * 60, "minutes": minutes}
        text = form.format(
            **parts, size=abs(value), h="NS"[int(value < 0)], sign="-" * int(value < 0)
        )
        assert parse_degrees(text, "NS") == pytest.approx(value, abs=3e-9)
        assert parse_degrees(text.replace(".", ","), "NS") == pytest.approx(value, abs=3e-9)


@pytest.mark.parametrize("text", ["-33°S", "N33S", "33°E", "33°61'", "33.5°30'", "33D53M12S", "S"])
def test_doubtful_degrees_are_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse_degrees(text, "NS")
