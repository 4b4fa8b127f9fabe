"""The official A2A SDK: a2a_peers.py server PORT (gRPC takes the next), or client URL."""

import asyncio
import sys

import grpc
import uvicorn
from a2a.client import ClientConfig, create_client
from a2a.helpers import (
    get_stream_response_text,
    new_task_from_user_message,
    new_text_message,
    new_text_part,
)
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler, GrpcHandler
from a2a.server.routes import (
    create_agent_card_routes,
    create_jsonrpc_routes,
    create_rest_routes,
)
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import a2a_pb2 as pb
from a2a.types import a2a_pb2_grpc
from a2a.utils.errors import A2AError
from starlette.applications import Starlette


class Booker(AgentExecutor):
    async def execute(self, context: RequestContext, queue: EventQueue) -> None:
        task = new_task_from_user_message(context.message)
        await queue.enqueue_event(task)
        updater = TaskUpdater(queue, task.id, task.context_id)
        await updater.add_artifact(
            [new_text_part(f"booked {context.get_user_input()}")]
        )
        await updater.complete()

    async def cancel(self, context: RequestContext, queue: EventQueue) -> None:
        raise NotImplementedError


async def serve(port: int) -> None:
    urls = {
        "JSONRPC": f"http://127.0.0.1:{port}/rpc",
        "HTTP+JSON": f"http://127.0.0.1:{port}",
        "GRPC": f"127.0.0.1:{port + 1}",
    }
    card = pb.AgentCard(
        name="travel",
        capabilities=pb.AgentCapabilities(streaming=True),
        supported_interfaces=[
            pb.AgentInterface(url=url, protocol_binding=binding, protocol_version="1.0")
            for binding, url in urls.items()
        ],
    )
    handler = DefaultRequestHandler(Booker(), InMemoryTaskStore(), card)
    server = grpc.aio.server()
    a2a_pb2_grpc.add_A2AServiceServicer_to_server(GrpcHandler(handler), server)
    server.add_insecure_port(urls["GRPC"])
    await server.start()
    routes = create_agent_card_routes(card) + create_jsonrpc_routes(handler, "/rpc")
    app = Starlette(routes=routes + create_rest_routes(handler))
    await uvicorn.Server(uvicorn.Config(app, host="127.0.0.1", port=port)).serve()


async def send(url: str, binding: str, streaming: bool, webhook: str | None) -> str:
    config = ClientConfig(
        streaming=streaming,
        supported_protocol_bindings=[binding],
        grpc_channel_factory=grpc.aio.insecure_channel,
        push_notification_config=webhook and pb.TaskPushNotificationConfig(url=webhook),
    )
    request = pb.SendMessageRequest(message=new_text_message("Oslo", role=pb.ROLE_USER))
    async with await create_client(url, config) as client:
        try:
            events = [event async for event in client.send_message(request)]
        except A2AError as error:
            return f"refused: {error!r}"
    return f"{len(events)} {''.join(map(get_stream_response_text, events))}"


async def use(url: str) -> None:
    for binding in ("JSONRPC", "HTTP+JSON", "GRPC"):
        for manner in ((False, None), (True, None), (False, "http://127.0.0.1:9")):
            print(await send(url, binding, *manner))


if __name__ == "__main__":
    role, where = sys.argv[1:]
    asyncio.run(
        asyncio.wait_for(serve(int(where)) if role == "server" else use(where), 120)
    )
