from itertools import count, islice
from queue import Queue

import pytest

from bci_rt.threads import one_ahead


def test_each_item_is_made_before_it_is_asked_for_and_none_further():
    made = Queue()
    items = one_ahead(made.put(number) or number for number in count())
    assert made.get(timeout=10) == 0
    assert list(islice(items, 3)) == [0, 1, 2]
    assert [made.get(timeout=10) for _ in range(3)] == [1, 2, 3]
    assert made.empty()


def test_an_error_in_the_thread_reaches_the_caller():
    items = one_ahead(1 / number for number in (1, 0))
    assert next(items) == 1
    with pytest.raises(ZeroDivisionError):
        next(items)
