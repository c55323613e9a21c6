import io
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from machines.batch.parallel import ProgressBar, share_work
from machines.integrate.interrupts import check_interrupt
from machines.present.progress import progress


@pytest.mark.parametrize("threads", [1, 3])
def test_results_come_in_the_order_of_the_items(threads):
    assert share_work(lambda n: n * n, range(600), threads=threads) == [n * n for n in range(600)]
    assert share_work(abs, [], threads=threads) == []


def test_results_are_collected_on_the_callers_thread():
    seen = {}

    def collect(position, result):
        seen[position] = result, threading.current_thread()

    with ThreadPoolExecutor(2) as executor:
        assert share_work(abs, [-1, -2], executor=executor, collect=collect) == []
    assert seen == {0: (1, threading.current_thread()), 1: (2, threading.current_thread())}


def test_a_failure_stops_the_work_that_is_under_way():
    begun, told, ended = threading.Event(), threading.Event(), threading.Event()

    def work(item):
        if item == "fails":
            begun.wait(30)
            raise ValueError("no")
        begun.set()
        told.wait(30)
        try:
            check_interrupt()
        except KeyboardInterrupt:
            ended.set()

    with pytest.raises(ValueError, match="no"):
        share_work(work, ["fails", "goes on"], threads=2, on_stop=told.set)
    assert told.is_set()
    assert ended.wait(30)


def test_the_bar_is_asked_while_the_work_goes_on():
    asked = threading.Event()
    bar = ProgressBar(1, "run", lambda: asked.set() or 0)
    assert share_work(asked.wait, [30], bar=bar, on_stop=asked.set) == [True]


class Terminal(io.StringIO):
    def isatty(self):
        return True


class NotebookCell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(("kind", "is_drawn"), [(io.StringIO, False), (Terminal, True), (NotebookCell, True)])
def test_a_bar_is_drawn_only_where_someone_can_watch_it(kind, is_drawn, monkeypatch):
    monkeypatch.setattr(sys, "stderr", kind())
    monkeypatch.setattr("machines.present.progress._SECONDS_BEFORE_SHOWING", 0)
    with progress(10, "run") as bar:
        bar.update(5)
    assert bool(sys.stderr.getvalue()) == is_drawn
