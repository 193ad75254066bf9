"""Numbers in graph files have the very value that Python gives their text, and the reverse."""

from decimal import Decimal

import numpy as np
import pytest

from rcd_ros.formats.decimals import NO_COLUMN, number_text, table_text
from rcd_ros.formats.g2o.scanner import Scanner


def doubles(count=20_000):
    rng = np.random.default_rng(0)
    twos, tens = 2.0 ** np.arange(-800, 800), 10.0 ** np.arange(-250, 250)
    edges = [np.nextafter(v, goal) for v in (twos, tens) for goal in (0, v, np.inf)]
    spread = rng.normal(size=count) * 10.0 ** rng.integers(-250, 250, count)
    short = np.round(rng.normal(size=count) * 100, 4)
    return np.concatenate([*edges, spread, rng.normal(size=count), short, [0.0, -0.0, 1e15, 1e16]])


def scanned(words):
    text = "".join(f"VERTEX2 0 0 0 {word}\n" for word in words)
    tables = Scanner("text", [text.encode()]).take_tables()
    lines = np.concatenate([table.line_numbers for table in tables])
    return np.concatenate([table.values[:, 2] for table in tables])[np.argsort(lines)]


def printed(values, rounded=NO_COLUMN):
    keys = np.zeros((len(values), 0), np.uint64)
    return table_text("", keys, np.array(values)[:, None], rounded).decode().split()


@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:+.6f}", "{:.30f}", "{:.9E}"])
def test_reading_is_exact(form):
    words = [form.format(value) for value in doubles().tolist()]
    assert scanned(words).tobytes() == np.array([float(word) for word in words]).tobytes()


def test_reading_midway_between_two_doubles_and_at_the_ends_of_the_range():
    values = np.random.default_rng(1).normal(size=300) * 10.0 ** np.arange(-5, 25).repeat(10)
    middles = [(Decimal(v) + Decimal(np.nextafter(v, 0))) / 2 for v in values.tolist()]
    words = [f"{middle:.{digits}e}" for middle in middles for digits in (17, 20, 27, 40)]
    words += ["9007199254740993", "1e23", "5e-324", "1e-400", "1e400", "1e00001", ".5", "5.", "1_0"]
    assert scanned(words).tolist() == [float(word) for word in words]


def test_printing_is_exact_and_as_short_as_python():
    values = doubles()
    words = printed(values)
    assert np.array([float(word) for word in words]).tobytes() == values.tobytes()
    # Ties, and the uneven gaps around a power of two, may cost a digit.
    usual = np.flatnonzero((abs(values) < 1e9) & (np.frexp(values)[0] != 0.5))
    assert [words[k] for k in usual] == [number_text(values[k]) for k in usual]


def test_printing_rounded_and_extreme_values_and_wide_keys():
    assert printed([0.1 + 0.2, -2.9999999999999996, 1e-7], rounded=0) == ["0.3", "-3", "1e-07"]
    assert printed([5e-324, 1.5, 1e308]) == ["5e-324", "1.5", "1e+308"]
    keys = [0, 9, 10, 10**18, 2**63, 10**19 - 1, 10**19, 2**64 - 1]
    text = table_text("A", np.array([keys], np.uint64), np.empty((1, 0)))
    assert text.decode() == f"A {' '.join(map(str, keys))}\n"
