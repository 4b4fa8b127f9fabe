"""The official MCP SDK: mcp_peers.py server PORT, or client URL, or client COMMAND ARGUMENT..."""

import asyncio
import sys
from typing import Annotated

import uvicorn
from mcp import Client, MCPError, StdioServerParameters
from mcp.server.mcpserver import Context, MCPServer
from mcp.types import SamplingMessage, TextContent
from pydantic import Field

server = MCPServer("fixture")


@server.tool()
def echo(
    message: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Message"})],
) -> str:
    """Its argument must be repeated in a header."""
    return f"Echo: {message}"


@server.tool(name="get-sum")
def get_sum(a: int, b: int) -> int:
    """Adds."""
    return a + b


# The conformance suite asks for what follows by name.
@server.tool()
async def test_tool_with_progress(context: Context) -> str:
    """Reports its progress."""
    for done in (0, 50, 100):
        await context.report_progress(done, 100)
    return "done"


@server.tool()
async def test_sampling(prompt: str, context: Context) -> str:
    """Asks the client a question of its own."""
    question = SamplingMessage(role="user", content=TextContent(text=prompt))
    answer = await context.session.create_message(
        [question], max_tokens=9, related_request_id=context.request_id
    )
    return str(answer.content)


@server.resource("test://template/{name}/data")
def data(name: str) -> str:
    """A resource by template."""
    return name


@server.prompt()
def test_simple_prompt() -> str:
    """A prompt."""
    return "hello"


async def use(command: str, *args: str) -> None:
    target = (
        StdioServerParameters(command=command, args=list(args)) if args else command
    )
    async with Client(target) as client:
        print(client.protocol_version, file=sys.stderr)
        print(*(tool.name for tool in (await client.list_tools()).tools))
        for name in ("echo", "get-sum"):
            try:
                result = await client.call_tool(
                    name, {"message": "héllo", "a": 1, "b": 2}
                )
                print(result.content[0].text)
            except MCPError as error:
                print(error)


if __name__ == "__main__":
    if sys.argv[1] == "server":
        uvicorn.run(
            server.streamable_http_app(), host="127.0.0.1", port=int(sys.argv[2])
        )
    else:
        asyncio.run(asyncio.wait_for(use(*sys.argv[2:]), 60))
