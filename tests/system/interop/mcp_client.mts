// Lists tools and calls two, with the official SDK: mcp_client.mts URL, or COMMAND ARGUMENT...
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const [server, ...args]: string[] = process.argv.slice(2);
const client: Client = new Client({ name: "test", version: "1" });
await client.connect(
  args.length > 0
    ? new StdioClientTransport({ command: server, args })
    : new StreamableHTTPClientTransport(new URL(server)),
);
console.log((await client.listTools()).tools.map((tool): string => tool.name).join(" "));
for (const name of ["echo", "get-sum"]) {
  const called = client.callTool({ name, arguments: { message: "héllo", a: 1, b: 2 } });
  console.log(await called.then((result): string => result.content[0].text, (error: Error): string => error.message));
}
await client.close();
