"""Timing and reporting."""

import asyncio
import time

import psutil

from tests.proxy import Proxy


async def timed(work):
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


def p99(samples):
    return sorted(samples)[int(len(samples) * 0.99)]


def rotated(items, turn):
    """So that no arm always goes first."""
    items = list(items)
    return items[turn % len(items) :] + items[: turn % len(items)]


def row(work, measured, baseline, unit="ms"):
    scale = 1000 if unit == "ms" else 1
    figures = f"{measured * scale:10,.1f} {baseline * scale:12,.1f} {unit:4}"
    print(f"{work:68} {figures} {measured / baseline:8.4g}x", flush=True)


def fact(text):
    print(f"  {text}", flush=True)


def megabytes(world):
    return psutil.Process(world.site.bot.process.pid).memory_info().rss / 10**6


class Tap(Proxy):
    """Counts the bot's calls, and says when one has been answered."""

    def answered(self, part):
        done = asyncio.get_running_loop().create_future()

        async def note(forward):
            response = await forward()
            done.set_result(time.perf_counter())
            return response

        self.fail(part, note, times=1)
        return asyncio.wait_for(done, 120)
