import multiprocessing
import random
import time

from hypothesis import given
from hypothesis import strategies as st

from bci_rt.service.ring import Reader, Ring
from tests.lab import wait_for


def message(number):
    return bytes([number % 251]) * (200_000 + number % 7 * 10_000)


def publish_for_ever(ring):
    while True:
        ring.put(message(len(ring)))


@given(st.lists(st.binary(max_size=95), max_size=40), st.integers(2, 20))
def test_a_reader_gets_each_message_whole_or_learns_that_it_is_lost(messages, slots):
    ring = Ring(296, slots)
    for content in messages:
        ring.put(content)
    found = list(Reader(ring))
    assert all(got in (sent, None) for got, sent in zip(found, messages, strict=True))
    assert found[-2:] == messages[-2:]


def echo(source, sink):
    sink.put("ready")
    while not len(source):
        time.sleep(0.01)
    sink.put(source.latest())


def test_a_process_that_is_already_running_follows_when_a_ring_is_widened():
    there, back = Ring(300, 4), Ring(300, 4)
    process = multiprocessing.get_context("spawn").Process(target=echo, args=(there, back))
    process.start()
    wait_for(lambda: len(back))
    for ring in (back, there):
        ring.widen(1_000_000)
    there.put(message(3))
    process.join()
    assert list(Reader(back)) == ["ready", message(3)]


def test_a_writer_killed_at_any_moment_leaves_a_whole_newest_message():
    ring, context, chance = Ring(900_000, 8), multiprocessing.get_context("fork"), random.Random(0)
    for _ in range(40):  # the writer does nothing but write, so nearly every kill lands in mid-message
        writer, enough = context.Process(target=publish_for_ever, args=(ring,)), len(ring) + chance.randint(1, 30)
        writer.start()
        while len(ring) < enough:
            if (seen := ring.latest()) is not None:
                assert seen.count(seen[:1]) == len(seen)
        writer.kill()
        writer.join()
        assert ring.latest() == message(len(ring) - 1)
