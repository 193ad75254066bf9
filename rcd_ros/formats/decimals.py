"""Doubles to and from decimal text, exactly, in kernels.

Python's `float` and `repr` are exact too, but with them a large graph file takes 3 times as long
to read and 5 times as long to write.

Both directions come down to multiplying by a power of ten. That is done in double-double
arithmetic, where a number is the unrounded sum of two doubles and is good to about 30 digits.
The few numbers for which even that could round the wrong way are declined, and left to Python.
The error terms need each product rounded by itself, so nothing here uses fused multiply-adds.

Text is an array of bytes, and `at` is a place in it. An index is cast to uint64 in the inner
loops, which spares numba its test for a negative one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rcd_ros.runtime.jit import Array, inlined_unfused, kernel

TAB, SPACE, NEWLINE, PLUS, MINUS, POINT, ZERO, NINE, LOWER_E, UPPER_E = b"\t \n+-.09eE"

# Arithmetic on a byte of the text would wrap around, so it is widened first.
widened: Any = np.int64

NO_COLUMN = -1

# The table of powers ends here, so that the low halves of products neither underflow nor overflow.
_MAX_EXPONENT = 280
_LEAST_PRINTED = 1e-260  # Scaling a value to 17 digits must stay within that table.
_GREATEST_PRINTED = 1e260
_MAX_EXPONENT_DIGITS = 4  # Reading stops there, before the exponent can overflow.
_MAX_EXACT_INTEGER = 2**53
_MAX_EXACT_EXPONENT = 22  # 10^22 is the last power of ten that is a double.
_ROOM_FOR_A_DIGIT = 10**17  # An int64 below this can take one more.
_RELATIVE_ERROR = 1e-28  # A generous bound for `_times_power_of_ten`. More would decline more.
_DIGITS = 17  # These tell any two doubles apart.
_LEAST_OF_17_DIGITS = 1e16
_SHORT_INTEGERS = 1e15  # Below this, an integer has at most 15 digits and needs no rounding.
# `repr` writes no exponent for a number whose first digit has a power of ten in this range.
_LEAST_PLAIN_POWER = -4
_GREATEST_PLAIN_POWER = 15
_MAX_WIDTH = 25  # characters of a number or an id, with the space before it
_OUT_OF_RANGE = -1  # in place of a text's length

_INT64_DIGITS = 19
_TENS: Array = 10 ** np.arange(_INT64_DIGITS, dtype=np.int64)


def _power_of_ten(exponent: int) -> tuple[float, float]:
    """`10^exponent` as `high + low`: the nearest double, and the nearest to what that omits."""
    numerator = 10 ** max(exponent, 0)
    denominator = 10 ** max(-exponent, 0)
    high = numerator / denominator
    high_numerator, high_denominator = high.as_integer_ratio()
    omitted = numerator * high_denominator - high_numerator * denominator
    return high, omitted / (denominator * high_denominator)


# Row `_MAX_EXPONENT + e` holds 10^e.
_POWERS = np.array([_power_of_ten(e) for e in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1)])


@inlined_unfused
def _split(value: float) -> tuple[float, float]:
    """Veltkamp's `value = upper + lower`, with 26 bits each, so that their products are exact."""
    spread = value * (2.0**27 + 1.0)
    upper = spread - (spread - value)
    return upper, value - upper


@inlined_unfused
def _times_power_of_ten(high: float, low: float, exponent: int) -> tuple[float, float]:
    """`(high + low) 10^exponent` as `product + error`, by Dekker's multiplication.

    With `10^exponent = P + p`, and the splits `high = a + b` and `P = c + d`:
        product = round(high P),    error = (ac - product + ad + bc + bd) + high p + low P
    """
    power_high = _POWERS[_MAX_EXPONENT + exponent, 0]
    power_low = _POWERS[_MAX_EXPONENT + exponent, 1]
    a, b = _split(high)
    c, d = _split(power_high)
    product = high * power_high
    rounding = ((a * c - product) + a * d + b * c) + b * d
    return product, rounding + (high * power_low + low * power_high)


@inlined_unfused
def _nearest_double(digits: int, fraction: float, exponent: int) -> float:
    """`(digits + fraction) 10^exponent`, or NaN if it is all but midway between two doubles."""
    if digits < _MAX_EXACT_INTEGER and -_MAX_EXACT_EXPONENT <= exponent <= 0:
        return digits / _POWERS[_MAX_EXPONENT - exponent, 0]  # Both are exact: one rounding.
    if abs(exponent) > _MAX_EXPONENT:
        return math.nan
    high = float(digits)
    low = (digits - int(high)) + fraction
    product, error = _times_power_of_ten(high, low, exponent)
    margin = _RELATIVE_ERROR * product
    upper = product + (error + margin)
    lower = product + (error - margin)
    return upper if upper == lower else math.nan


@inlined_unfused
def read_number(text: Array, at: int) -> tuple[float, int]:
    """The number that starts here, and where it ends. `text` ends in a newline.

    The value is NaN where there is no number, or one that only Python can round.
    """
    sign = -1.0 if text[at] == MINUS else 1.0
    if text[at] == MINUS or text[at] == PLUS:
        at += 1

    # What has been read is (digits + fraction) 10^exponent. `digits` takes the first 18.
    digits = 0
    fraction = 0.0
    exponent = 0
    place_value = 1.0  # of the last digit in `fraction`
    digit_count = 0
    exponent_step = 0  # Behind the point, each digit lowers the exponent by one.
    while True:
        digit = widened(text[np.uint64(at)]) - ZERO
        if 0 <= digit <= 9:
            digit_count += 1
            exponent += exponent_step
            if digits < _ROOM_FOR_A_DIGIT:
                digits = 10 * digits + digit
            else:
                exponent += 1
                place_value /= 10.0
                fraction += digit * place_value
        elif digit == POINT - ZERO and exponent_step == 0:
            exponent_step = -1
        else:
            break
        at += 1
    if digit_count == 0:
        return math.nan, at

    if text[at] == LOWER_E or text[at] == UPPER_E:
        at += 1
        exponent_sign = -1 if text[at] == MINUS else 1
        if text[at] == MINUS or text[at] == PLUS:
            at += 1
        start = at
        stated = 0
        while ZERO <= text[at] <= NINE and at - start < _MAX_EXPONENT_DIGITS:
            stated = 10 * stated + (widened(text[at]) - ZERO)
            at += 1
        if at == start:
            return math.nan, at
        exponent += exponent_sign * stated
    return sign * _nearest_double(digits, fraction, exponent), at


@inlined_unfused
def _shortest_digits(value: float, to_15_digits: bool) -> tuple[int, int]:
    """The fewest `digits`, and their `exponent`, that read back as the positive `value`.

    Scale it to 17 digits: `value 10^-exponent = digits + fraction`. Then round to 15, 16 and 17
    digits in turn, and take the first that is nearer to `value` than to any other double.
    """
    exponent = math.floor(math.log10(value)) - (_DIGITS - 1)
    product, error = _times_power_of_ten(value, 0.0, -exponent)
    if product < _LEAST_OF_17_DIGITS:  # The logarithm has rounded up.
        exponent -= 1
        product, error = _times_power_of_ten(value, 0.0, -exponent)
    digits = int(product) + math.floor(error)
    fraction = error - math.floor(error)

    # Just under half the way to the next double, in units of the 17th digit.
    mantissa = math.frexp(value)[0]
    tolerance = 0.999999 * 2.0**-54 * product / mantissa
    is_power_of_two = mantissa == 0.5  # Then the double below is twice as near as the one above.
    tolerance_below = tolerance / 2.0 if is_power_of_two else tolerance
    for step in (100, 10, 1):
        excess = digits % step + fraction
        rounded = digits - digits % step
        if excess > step / 2:
            rounded += step
            reads_back = step - excess < tolerance
        else:
            reads_back = excess < tolerance_below
        if reads_back or to_15_digits:
            break
    while rounded % 10 == 0:
        rounded //= 10
        exponent += 1
    return rounded, exponent


@inlined_unfused
def _put_digits(text: Array, at: int, digits: int, least_count: int, decimals: int) -> int:
    """Write `digits` as a uint64, padded with zeros to `least_count`. Returns where they end.

    Unless `decimals` is zero, a point stands before the last so many.
    """
    ten = np.uint64(10)
    rest = np.uint64(digits)
    count = least_count
    while count < _INT64_DIGITS and rest >= np.uint64(_TENS[count]):
        count += 1
    if count == _INT64_DIGITS and rest >= np.uint64(_TENS[_INT64_DIGITS - 1]) * ten:
        count += 1
    end = at + count
    if decimals:
        end += 1
    for place in range(end - 1, at - 1, -1):
        if decimals and place == end - 1 - decimals:
            text[np.uint64(place)] = POINT
        else:
            text[np.uint64(place)] = np.uint64(ZERO) + rest % ten
            rest //= ten
    return end


@inlined_unfused
def _put_number(text: Array, at: int, value: float, to_15_digits: bool) -> int:
    """Write `value` as `repr` does, but for the `.0` of an integer. Returns where it ends."""
    if math.copysign(1.0, value) < 0.0:
        text[at] = MINUS
        at += 1
        value = -value
    if value < _SHORT_INTEGERS and value == int(value):
        return _put_digits(text, at, int(value), 1, 0)

    digits, exponent = _shortest_digits(value, to_15_digits)
    count = 1
    while digits >= _TENS[count]:
        count += 1
    leading_power = exponent + count - 1
    if _LEAST_PLAIN_POWER <= leading_power <= _GREATEST_PLAIN_POWER:
        decimals = max(-exponent, 0)
        with_trailing_zeros = digits * _TENS[exponent + decimals]
        return _put_digits(text, at, with_trailing_zeros, decimals + 1, decimals)

    at = _put_digits(text, at, digits, 1, count - 1)
    text[at] = LOWER_E
    text[at + 1] = MINUS if leading_power < 0 else PLUS
    return _put_digits(text, at + 2, abs(leading_power), 2, 0)


@kernel
def _put_lines(text: Array, tag: Array, keys: Array, values: Array, rounded_column: int) -> int:
    """Write m lines: the bytes of `tag`, a row of the (m, k) `keys` and one of the (m, v) `values`.

    Returns the length of the text, or `_OUT_OF_RANGE` for a value beyond the table of powers.
    """
    at = 0
    for row in range(len(values)):
        for letter in tag:
            text[at] = letter
            at += 1
        for column in range(keys.shape[1]):
            text[at] = SPACE
            at = _put_digits(text, at + 1, keys[row, column], 1, 0)
        for column in range(values.shape[1]):
            value = values[row, column]
            if not (value == 0.0 or _LEAST_PRINTED < abs(value) < _GREATEST_PRINTED):
                return _OUT_OF_RANGE
            text[at] = SPACE
            at = _put_number(text, at + 1, value, column == rounded_column)
        text[at] = NEWLINE
        at += 1
    return at


def number_text(value: float) -> str:
    """One number as `table_text` writes it."""
    return repr(float(value)).removesuffix(".0")


def table_text(tag: str, keys: Array, values: Array, rounded_column: int = NO_COLUMN) -> bytes:
    """A line for each row of the (m, k) uint64 `keys` and the (m, v) `values`, after the `tag`.

    The values of `rounded_column` get at most 15 digits, and the others as many as they need.
    """
    line_width = len(tag) + _MAX_WIDTH * (keys.shape[1] + values.shape[1]) + 1
    text = np.empty(line_width * len(values), np.uint8)
    tag_bytes = np.array(list(tag.encode()), np.uint8)
    # As int64, like the digits of a number, so that `_put_digits` is compiled only once.
    signed_keys = np.ascontiguousarray(keys).view(np.int64)
    size = _put_lines(text, tag_bytes, signed_keys, np.ascontiguousarray(values), rounded_column)
    if size != _OUT_OF_RANGE:
        return text[:size].tobytes()
    rows = zip(keys.tolist(), values.tolist(), strict=True)
    lines = (" ".join([tag, *map(str, ids), *map(number_text, row)]) + "\n" for ids, row in rows)
    return "".join(lines).encode()
