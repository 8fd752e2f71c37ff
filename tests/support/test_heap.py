"""Memory that a job has freed goes back to the system."""

import platform

import pytest
from support import run_python

SCRIPT = """
import os, time
from ctgpu._support.heap import releasing_memory

def job():
    # Every hundredth piece stays, so the heap cannot simply shrink from its end.
    pieces = [os.urandom(50_000) for _ in range(2000)]
    time.sleep(1)
    return pieces[::100]

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

start = resident()
kept = releasing_memory(job)()
released = resident() - start
kept = job()
assert released < 2e7 < 8e7 < resident() - start
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_the_gaps_in_a_heap_are_released():
    run_python(SCRIPT)
