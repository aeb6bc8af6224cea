"""Prometheus metrics. No label holds a user ID."""

from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from limitbot.enforcement.engine import Engine
from limitbot.enforcement.timing import now
from limitbot.policy.published import Attempt
from limitbot.store.removals import Action
from limitbot.web.transactions import Transactions

_ERRORS = ("connection", "timeout", "server", "malformed", "throttled", "unauthorized")


def _gauge(name: str, description: str, value: float) -> Metric:
    return GaugeMetricFamily(f"limitbot_{name}", description, value)


def _labelled(
    family: type[CounterMetricFamily | GaugeMetricFamily],
    name: str,
    description: str,
    label: str,
    keys: Iterable[str],
    values: Mapping[str, int],
) -> Metric:
    metric = family(f"limitbot_{name}", description, labels=[label])
    for key in keys:
        metric.add_metric([key], values[key])
    return metric


class Metrics(Collector):
    def __init__(self, engine: Engine, transactions: Transactions) -> None:
        self._engine = engine
        self._transactions = transactions
        self._warnings = 0
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(namespace="limitbot", registry=self._registry)

    async def handle(self, _request: web.Request) -> web.Response:
        self._warnings = (await self._engine.store.warnings.summary())[0]
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=generate_latest(self._registry), headers=headers)

    def collect(self) -> Iterator[Metric]:
        engine, sweeper, counter = self._engine, self._engine.sweeper, CounterMetricFamily
        over = {str(kind): len(users) for kind, users in engine.episodes.over.items()}
        yield _labelled(
            GaugeMetricFamily, "users_over_limit", "Users over a limit", "kind", over, over
        )
        yield _gauge("open_warnings", "Warnings delivered and not yet ended", self._warnings)
        yield _labelled(
            counter,
            "removals",
            "Removals by the bot",
            "action",
            get_args(Action),
            engine.ledger.tally,
        )
        yield _labelled(
            counter,
            "refusals",
            "Refusals by the gate",
            "attempt",
            get_args(Attempt),
            engine.gate.tally,
        )
        errors = engine.homeserver.http.errors
        yield _labelled(
            counter, "synapse_errors", "Failed calls to Synapse", "kind", _ERRORS, errors
        )
        yield counter("limitbot_events", "Events taken in", self._transactions.received)
        yield counter("limitbot_sweeps", "Sweeps completed", sweeper.completed)
        yield _gauge("sweeping", "1 while a sweep runs or is due", sweeper.busy)
        yield _gauge(
            "unpublished", "Entries the gate lacks", len(engine.limits.publisher.unpublished)
        )
        yield _gauge("queue_depth", "Users waiting for a look or having one", len(engine.queue))
        yield _gauge("problems", "Faults that an admin has to mend", len(engine.problems.open))
        yield _gauge("gate_live", "1 if the gate is live", engine.gate.live)
        yield _gauge("enforcing", "0 in a dry run or a pause", engine.limits.book.enforcing)
        age = (now() - sweeper.finished_at) / 1000 if sweeper.finished_at else float("nan")
        yield _gauge("sweep_age_seconds", "Time since the last sweep ended", age)
        yield _gauge("sweep_duration_seconds", "How long the last sweep took", sweeper.seconds)
