"""A gRPC service and its client, with bytes for messages.

Usage: calls.py serve|call|load ADDRESS
"""

import queue
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

ended = queue.Queue()


def echo(message, context):
    context.set_trailing_metadata([("seen-bin", message[:4])])
    if message == b"missing":
        context.abort(grpc.StatusCode.NOT_FOUND, "café")
    return message


def hang(_, context):
    done = threading.Event()
    context.add_callback(done.set)
    # grpcio never resumes this function if the cancellation comes quickly.
    context.add_callback(lambda: ended.put(b"ended"))
    yield b"begun"
    done.wait()


def serve(address):
    methods = {
        "Echo": grpc.unary_unary_rpc_method_handler(echo),
        "Ended": grpc.unary_unary_rpc_method_handler(lambda *_: ended.get()),
        "Who": grpc.unary_unary_rpc_method_handler(
            lambda *_: address.encode()),
        "Hang": grpc.unary_stream_rpc_method_handler(hang),
        "Split": grpc.unary_stream_rpc_method_handler(
            lambda message, _: iter(message.split())),
        "Join": grpc.stream_unary_rpc_method_handler(
            lambda messages, _: b"".join(messages)),
        "Chat": grpc.stream_stream_rpc_method_handler(
            lambda messages, _: (m.upper() for m in messages)),
    }
    handler = grpc.method_handlers_generic_handler("test.Calls", methods)
    server = grpc.server(ThreadPoolExecutor(16), [handler])
    server.add_insecure_port(address)
    server.start()
    signal.signal(signal.SIGTERM, lambda *_: server.stop(grace=10))
    server.wait_for_termination()


def failure(work):
    try:
        work()
    except grpc.RpcError as error:
        return error.code(), error.details()
    raise AssertionError("it did not fail")


def call(address):
    options = [("grpc.default_authority", "site.test")]
    channel = grpc.insecure_channel(address, options)
    unary = channel.unary_unary("/test.Calls/Echo")
    for message in [b"", b"\0\xff", b"x" * 3_000_000]:
        answer, state = unary.with_call(message, timeout=30)
        assert answer == message
        assert dict(state.trailing_metadata())["seen-bin"] == message[:4]
    assert failure(lambda: unary(b"missing")) == (
        grpc.StatusCode.NOT_FOUND, "café")
    many = [unary.future(b"%d" % n) for n in range(300)]
    assert [f.result() for f in many] == [b"%d" % n for n in range(300)]

    split = channel.unary_stream("/test.Calls/Split")
    assert list(split(b"a b c")) == [b"a", b"b", b"c"]
    join = channel.stream_unary("/test.Calls/Join")
    assert join(iter([b"a"] * 1000)) == b"a" * 1000

    # Each message waits for the answer to the last, so nothing may buffer.
    said = queue.Queue()
    chat = channel.stream_stream("/test.Calls/Chat")(iter(said.get, None))
    for message in [b"one", b"two", b"three"]:
        said.put(message)
        assert next(chat) == message.upper()
    said.put(None)
    assert list(chat) == []

    start = channel.unary_stream("/test.Calls/Hang")
    has_ended = channel.unary_unary("/test.Calls/Ended")
    stream = start(b"")
    assert next(stream) == b"begun"
    stream.cancel()
    assert has_ended(b"", timeout=30) == b"ended"
    code, _ = failure(lambda: list(start(b"", timeout=2)))
    assert code == grpc.StatusCode.DEADLINE_EXCEEDED
    assert has_ended(b"", timeout=30) == b"ended"


def load(proxy):
    """Calls site.test through a proxy until SIGTERM, and logs each server."""
    stopping = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    options = [("grpc.http_proxy", "http://" + proxy)]
    who = grpc.insecure_channel("site.test:80", options).unary_unary(
        "/test.Calls/Who")
    while not stopping.wait(0.01):
        for answer in [who.future(b"", timeout=30) for _ in range(4)]:
            # grpcio's own answer to a call that reaches it as it stops, with
            # or without a proxy. An agent's errors name the agent.
            if answer.details() != "CANCELLED":
                print(answer.result().decode(), file=sys.stderr)


{"serve": serve, "call": call, "load": load}[sys.argv[1]](sys.argv[2])
