"""Doubles to and from decimal text, exactly, in kernels.

Both directions multiply by a power of ten in two doubles, which is good to 30 digits. The few
numbers for which that could decide wrongly are left to Python.
"""

from __future__ import annotations

import math

import numpy as np

from rcd_ros.graph.network import Signed
from rcd_ros.runtime.jit import Array, inlined_unfused, kernel

SPACE, NEWLINE, PLUS, MINUS, POINT, ZERO, LOWER_E, UPPER_E = b" \n+-.0eE"

_FARTHEST = 280  # decimal exponent
_LONGEST = 25  # characters of a number or an id, with the space before it
_TENS: Array = 10 ** np.arange(19, dtype=np.int64)


def _power_of_ten(exponent: int) -> tuple[float, float]:
    """The nearest double, and the nearest to what it leaves out."""
    above, below = 10 ** max(exponent, 0), 10 ** max(-exponent, 0)
    top, bottom = (above / below).as_integer_ratio()
    return above / below, (above * bottom - top * below) / (below * bottom)


_POWERS = np.array([_power_of_ten(exponent) for exponent in range(-_FARTHEST, _FARTHEST + 1)])


@inlined_unfused
def _halves(value: float) -> tuple[float, float]:
    spread = value * (2.0**27 + 1.0)
    upper = spread - (spread - value)
    return upper, value - upper


@inlined_unfused
def _scaled(high: float, low: float, exponent: int) -> tuple[float, float]:
    """`(high + low) * 10^exponent` as a product and its error, after Dekker."""
    power, rest = _POWERS[_FARTHEST + exponent, 0], _POWERS[_FARTHEST + exponent, 1]
    (a, b), (c, d), product = _halves(high), _halves(power), high * power
    error = ((a * c - product) + a * d + b * c) + b * d
    return product, error + (high * rest + low * power)


@inlined_unfused
def _nearest(digits: int, fraction: float, exponent: int) -> float:
    """`(digits + fraction) * 10^exponent`, or NaN if it is all but midway between two doubles."""
    if digits < 2**53 and -22 <= exponent <= 0:  # Both are exact, so the quotient rounds right.
        return digits / _POWERS[_FARTHEST - exponent, 0]
    if abs(exponent) > _FARTHEST:
        return math.nan
    high = float(digits)
    product, error = _scaled(high, (digits - int(high)) + fraction, exponent)
    doubt = 1e-28 * product
    value = product + (error + doubt)
    return value if value == product + (error - doubt) else math.nan


@inlined_unfused
def read_number(text: Array, at: int) -> tuple[float, int]:
    """The number that starts here, or NaN, and where it ends. `text` ends in a newline."""
    sign = -1.0 if text[at] == MINUS else 1.0
    at += text[at] == MINUS or text[at] == PLUS
    digits = exponent = count = behind_point = 0
    fraction, unit = 0.0, 1.0  # Of the digits after the 18th.
    while True:
        digit = Signed(text[np.uint64(at)]) - ZERO
        if 0 <= digit <= 9:
            count += 1
            if digits < 10**17:
                digits, exponent = 10 * digits + digit, exponent - behind_point
            else:
                unit, exponent = unit / 10.0, exponent + 1 - behind_point
                fraction += digit * unit
        elif digit == POINT - ZERO and not behind_point:
            behind_point = 1
        else:
            break
        at += 1
    if count and (text[at] == LOWER_E or text[at] == UPPER_E):
        direction = -1 if text[at + 1] == MINUS else 1
        at += 1 + (text[at + 1] == MINUS or text[at + 1] == PLUS)
        power = count = 0
        while ZERO <= text[at] <= ZERO + 9 and count < 4:
            power, count, at = 10 * power + (Signed(text[at]) - ZERO), count + 1, at + 1
        exponent += direction * power
    return sign * _nearest(digits, fraction, exponent) if count else math.nan, at


@inlined_unfused
def _shortest(value: float, rounded: bool) -> tuple[int, int]:
    """The fewest digits that give a positive `value` back, or 15 if `rounded`; and their power."""
    exponent = math.floor(math.log10(value)) - 16
    product, error = _scaled(value, 0.0, -exponent)
    if product < 1e16:  # The logarithm has rounded up.
        exponent -= 1
        product, error = _scaled(value, 0.0, -exponent)
    digits, error = int(product) + math.floor(error), error - math.floor(error)
    mantissa = math.frexp(value)[0]
    reach = 0.999999 * 2.0**-54 * product / mantissa  # half the way to the next double
    for step in (100, 10, 1):
        beyond = digits % step + error
        up = beyond > step / 2
        miss = step - beyond if up else beyond * (2.0 if mantissa == 0.5 else 1.0)
        if rounded or miss < reach or step == 1:
            digits += step * up - digits % step
            break
    while digits % 10 == 0:
        digits, exponent = digits // 10, exponent + 1
    return digits, exponent


@inlined_unfused
def _put_digits(text: Array, at: int, digits: int, least: int, behind_point: int) -> int:
    """Write at `least` so many digits, with a point before the last few unless those are none."""
    ten, rest, count = np.uint64(10), np.uint64(digits), least
    while count < 19 and rest >= np.uint64(_TENS[count]):
        count += 1
    if count == 19 and rest >= np.uint64(_TENS[18]) * ten:
        count = 20
    end = at + count + (behind_point > 0)
    for place in range(end - 1, at - 1, -1):
        if behind_point and place == end - 1 - behind_point:
            text[np.uint64(place)] = POINT
        else:
            text[np.uint64(place)], rest = np.uint64(ZERO) + rest % ten, rest // ten
    return end


@inlined_unfused
def _put_number(text: Array, at: int, value: float, rounded: bool) -> int:
    """Write it as `repr` does, but for the `.0` of a whole number."""
    if math.copysign(1.0, value) < 0.0:
        text[at], at, value = MINUS, at + 1, -value
    if value < 1e15 and value == int(value):
        return _put_digits(text, at, int(value), 1, 0)
    digits, exponent = _shortest(value, rounded)
    count = 1
    while digits >= _TENS[count]:
        count += 1
    magnitude = exponent + count - 1
    if -4 <= magnitude < 16:
        behind_point = max(-exponent, 0)
        whole = digits * _TENS[exponent + behind_point]
        return _put_digits(text, at, whole, behind_point + 1, behind_point)
    at = _put_digits(text, at, digits, 1, count - 1)
    text[at], text[at + 1] = LOWER_E, MINUS if magnitude < 0 else PLUS
    return _put_digits(text, at + 2, abs(magnitude), 2, 0)


@kernel
def _put_lines(text: Array, tag: Array, keys: Array, values: Array, rounded: int) -> int:
    """Returns the length of the text, or -1 for a value beyond the table of powers."""
    at = 0
    for row in range(len(values)):
        for letter in tag:
            text[at], at = letter, at + 1
        for column in range(keys.shape[1]):
            text[at] = SPACE
            at = _put_digits(text, at + 1, keys[row, column], 1, 0)
        for column in range(values.shape[1]):
            text[at], value = SPACE, values[row, column]
            if not (value == 0.0 or 1e-260 < abs(value) < 1e260):
                return -1
            at = _put_number(text, at + 1, value, column == rounded)
        text[at], at = NEWLINE, at + 1
    return at


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def table_text(tag: str, keys: Array, values: Array, rounded: int = -1) -> bytes:
    """A line for each row of `keys`, which are uint64, and `values`.

    The values of the column `rounded` get 15 digits, and the others as many as they need.
    """
    width = len(tag) + _LONGEST * (keys.shape[1] + values.shape[1]) + 1
    text, letters = np.empty(width * len(values), np.uint8), np.array(list(tag.encode()), np.uint8)
    signed = np.ascontiguousarray(keys).view(np.int64)
    size = _put_lines(text, letters, signed, np.ascontiguousarray(values), rounded)
    if size >= 0:
        return text[:size].tobytes()
    rows = zip(keys.tolist(), values.tolist(), strict=True)
    lines = (" ".join([tag, *map(str, ids), *map(number_text, row)]) + "\n" for ids, row in rows)
    return "".join(lines).encode()
