"""Work in slices: begun again when it is spoilt, or waited for while a thread does it."""

import threading

import pytest

from rcd_ros.runtime.slices import finish, in_thread, restarted


def summing(values):
    total = 0
    for value in list(values):
        total += value
        yield
    return total


@pytest.mark.parametrize("spoilt", [False, True])
def test_spoilt_work_is_done_again_in_one_piece(spoilt):
    values, pauses = [1, 2, 3], []

    def pause():
        pauses.append(None)
        if spoilt:
            values.append(10)

    total = finish(restarted(lambda: summing(values), lambda: len(values)), pause)
    assert (total, len(pauses)) == ((16, 1) if spoilt else (6, 3))


def test_a_slice_that_does_not_end_holds_nobody_up():
    gate = threading.Event()

    def blocked():
        assert gate.wait(60)
        return (yield from summing([1, 2]))

    work = in_thread(blocked())
    for _ in range(3):
        next(work)
    gate.set()
    assert finish(work) == 3


def test_an_error_in_the_thread_reaches_the_caller():
    with pytest.raises(TypeError):
        finish(in_thread(summing([1, "two"])))
