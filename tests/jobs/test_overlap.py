"""The threads that read, fit and write."""

import threading
import time

import pytest

from fastkf._jobs.overlap import overlapped


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_all_is_written_in_order_with_no_more_threads_at_work_than_were_given(threads):
    places, written = threading.Semaphore(threads), []

    def occupy(seconds):
        assert places.acquire(blocking=False)
        time.sleep(seconds)
        places.release()

    def groups():
        for start in range(0, 30, 3):
            occupy(0.002)
            yield [start, start + 1, start + 2]

    def work(item):
        occupy(0.002 * (3 - item % 3))  # the first of a group ends last
        return item * item

    def write(result):
        occupy(0.001)
        written.append(result)
        return -result

    assert list(overlapped(groups(), work, write, threads)) == [-n * n for n in range(30)]
    assert written == [n * n for n in range(30)]


def test_a_group_is_worked_on_while_the_next_is_read():
    meeting = threading.Barrier(3, timeout=30)

    def groups():
        yield [1, 2]
        meeting.wait()

    assert sorted(overlapped(groups(), lambda item: meeting.wait() * 0 + item, int, 3)) == [1, 2]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("last", "error"), [(0, ZeroDivisionError), (1, EOFError)])
def test_the_first_error_in_the_file_is_the_one_raised(threads, last, error):
    def groups():
        yield [1, last]
        raise EOFError

    with pytest.raises(error):
        list(overlapped(groups(), lambda item: 1 / item, int, threads))
