"""A kombu transport that only publishes. Each of Celery's messages becomes a Baton task."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from amqp.protocol import queue_declare_ok_t
from celery import _state
from celery.exceptions import ImproperlyConfigured
from kombu import compression
from kombu.exceptions import OperationalError
from kombu.transport import base
from kombu.transport.virtual.exchange import TopicExchange

from baton_tasks import BatonError
from baton_tasks.celery import _control, _message, _store, _values
from baton_tasks.celery._link import link_to
from baton_tasks.celery._message import Message

logger = logging.getLogger("baton_tasks")


@contextmanager
def as_kombu_errors() -> Iterator[None]:
    try:
        yield
    except BatonError as error:
        raise OperationalError(str(error)) from error


def do_nothing(*_: Any, **__: Any) -> None:
    """Baton needs no queue or exchange to be declared."""


class Channel(base.StdChannel):
    has_named_events = False
    exchange_declare = queue_bind = basic_cancel = close = do_nothing

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self._url: str = connection.client.hostname
        self._app: Any = None

    def app(self) -> Any:
        """kombu does not say whose connection it is."""
        current = _state.get_current_app()
        if current is not self._app:
            ours = (app for app in (current, self._app, *_state._get_active_apps()) if app is not None)
            self._app = next((app for app in ours if app.conf.broker_write_url == self._url), current)
        return self._app

    def prepare_message(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    def basic_publish(self, parts: tuple[Any, ...], exchange: str, routing_key: str, **_: Any) -> None:
        if message := self.take(parts, exchange, routing_key):
            self.send([message])

    def send(self, messages: list[Message]) -> None:
        with as_kombu_errors():
            _store.send(link_to(self._url), self.app(), messages)

    def take(self, parts: tuple[Any, ...], exchange: str, routing_key: str) -> Message | None:
        """Gives a task's message, and deals with any other."""
        body, priority, content_type, _, headers, properties = parts
        if content_type != "application/json":
            _values.refuse_serializer("the message's serializer", content_type)
        if "compression" in headers:
            body = compression.decompress(body, headers["compression"]).decode()
        if "task" in headers:
            queue = self._queue_for(exchange, routing_key) if exchange else routing_key
            return _message.pack(body, headers, {**properties, "priority": priority}, queue)
        if exchange.endswith(".pidbox"):
            with as_kombu_errors():
                _control.obey(link_to(self._url), self.app(), _values.revive(_values.parse(body)))
        elif exchange == self.app().conf.event_exchange:
            # Celery would catch an error, and keep every event in memory for a later try.
            if not Channel.has_named_events:
                Channel.has_named_events = True
                logger.warning("Baton sends no Celery events, such as `%s`; see its dashboard", routing_key)
        else:
            raise ImproperlyConfigured("Baton takes only Celery's tasks, with `task_protocol` 2, and no other message")
        return None

    def _queue_for(self, exchange: str, routing_key: str) -> str:
        topics, found = TopicExchange(self), set()
        for queue in self.app().amqp.queues.values():
            for each in (queue, *queue.bindings):
                if not each.exchange or each.exchange.name != exchange:
                    continue
                if each.exchange.type not in ("direct", "topic"):
                    raise NotImplementedError(f"Baton has no {each.exchange.type} exchange, such as `{exchange}`")
                table = [topics.prepare_bind(queue.name, exchange, each.routing_key, None)]
                is_topic = each.exchange.type == "topic"
                if each.routing_key == routing_key or (is_topic and topics.lookup(table, exchange, routing_key, None)):
                    found.add(queue.name)
        if len(found) != 1:
            raise ImproperlyConfigured(
                f"on Baton a task goes to one queue, but `task_queues` binds {len(found)} to the exchange "
                f"`{exchange}` with the routing key `{routing_key}`"
            )
        return str(found.pop())

    def create_publish_batch(self, max_size: int) -> "Batch":
        return Batch(self, max_size)

    def queue_declare(self, queue: str, passive: bool = False, **_: Any) -> Any:
        if passive:
            _control.refuse("counting a queue's messages")
        return queue_declare_ok_t(queue, 0, 0)

    def queue_purge(self, *_: Any, **__: Any) -> NoReturn:
        _control.refuse("`purge`")

    def basic_consume(self, queue: str, callback: Any, **_: Any) -> None:
        if not _control.is_for_replies(queue):
            self.basic_qos()
        _control.LAST.listener = callback

    def basic_qos(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("Celery's own worker cannot take tasks from Baton; run `baton worker module:app`")


class Batch:
    """What `producer.batch()` sends through: one request for many tasks."""

    def __init__(self, channel: Channel, most: int) -> None:
        self.channel, self._most = channel, most
        self._messages: list[Message] = []

    def publish(self, parts: tuple[Any, ...], exchange: str, routing_key: str, **_: Any) -> None:
        if message := self.channel.take(parts, exchange, routing_key):
            self._messages.append(message)
        if len(self._messages) >= self._most:
            self.flush()

    def flush(self) -> None:
        messages, self._messages = self._messages, []
        self.channel.send(messages)

    def discard(self) -> None:
        self._messages = []

    close = discard


class Transport(base.Transport):
    can_parse_url = True
    driver_type = driver_name = "baton"
    implements = base.Transport.implements.extend(exchange_type=frozenset(["direct", "topic"]), batch_publish=True)
    close_connection = close_channel = do_nothing

    def establish_connection(self) -> "Transport":
        """The library keeps the connections."""
        return self

    def create_channel(self, connection: "Transport") -> Channel:
        return Channel(connection)

    def drain_events(self, connection: "Transport", **_: Any) -> None:
        _control.deliver_a_reply()
