"""gRPC and WebSocket servers and clients, on loopback. Each ends by itself within a minute.

streams.py grpc-server|websocket-server PORT
streams.py grpc|websocket AGENT_DIR PORT reading|stalled
"""

import itertools
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import ServerConnection, serve

LIFE = 60
CHUNK = b"x" * 65536


def say(*words: object) -> None:
    print(*words, flush=True)


def grpc_server(port: str) -> None:
    def who(_: bytes, context: grpc.ServicerContext) -> bytes:
        context.set_trailing_metadata([("checksum", "42")])
        return dict(context.invocation_metadata())["principal-id"].encode()

    def flood(_: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        context.add_callback(lambda: say("closed"))
        return itertools.repeat(CHUNK)

    methods = {
        "Who": grpc.unary_unary_rpc_method_handler(who),
        "Flood": grpc.unary_stream_rpc_method_handler(flood),
    }
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("t", methods)]
    )
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    say("listening")
    server.wait_for_termination(LIFE)


def grpc_client(agent: str, port: str, manner: str) -> None:
    files = [
        Path(agent, name).read_bytes() for name in ("ca.pem", "key.pem", "cert.pem")
    ]
    channel = grpc.secure_channel(
        f"127.0.0.1:{port}", grpc.ssl_channel_credentials(*files)
    )
    reply, call = channel.unary_unary("/t/Who").with_call(b"", timeout=LIFE)
    say(reply.decode(), dict(call.trailing_metadata())["checksum"])
    try:
        channel.unary_unary("/payments/Pay")(b"", timeout=LIFE)
    except grpc.RpcError as error:
        say(error.code().name)
    chunks = channel.unary_stream("/t/Flood")(b"", timeout=LIFE)
    try:
        next(chunks)
        say("flowing")
        time.sleep(LIFE if manner == "stalled" else 0)
        for _ in chunks:
            pass
    except grpc.RpcError as error:
        say("cut", error.code().name)


def websocket_server(port: str) -> None:
    def talk(socket: ServerConnection) -> None:
        try:
            socket.send(f"{socket.request.headers['principal-id']} {socket.recv()}")
            while True:
                socket.send(CHUNK)
        except ConnectionClosed:
            say("closed")

    with serve(talk, "127.0.0.1", int(port), compression=None) as server:
        threading.Timer(LIFE, server.shutdown).start()
        say("listening")
        server.serve_forever()


def websocket_client(agent: str, port: str, manner: str) -> None:
    context = ssl.create_default_context(cafile=f"{agent}/ca.pem")
    context.load_cert_chain(f"{agent}/cert.pem", f"{agent}/key.pem")
    with connect(f"wss://127.0.0.1:{port}/", ssl=context, proxy=None) as socket:
        socket.send("42")
        say(socket.recv(LIFE))
        try:
            connect(f"wss://127.0.0.1:{port}/payments/1", ssl=context, proxy=None)
        except InvalidStatus as error:
            say(error.response.status_code)
        say("flowing")
        time.sleep(LIFE if manner == "stalled" else 0)
        try:
            while True:
                socket.recv(LIFE)
        except ConnectionClosed as error:
            say("cut", "ABNORMALLY" if error.rcvd is None else "CLEANLY")


if __name__ == "__main__":
    roles = {
        "grpc-server": grpc_server,
        "grpc": grpc_client,
        "websocket-server": websocket_server,
        "websocket": websocket_client,
    }
    roles[sys.argv[1]](*sys.argv[2:])
