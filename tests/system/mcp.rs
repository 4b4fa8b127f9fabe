//! Routes with MCP rules.

use http_body_util::{BodyExt, Full};
use scopegate_protocol::sse;
use serde_json::{Value, json};

use crate::support::{MCP_ROUTE, Reply, Version, World, ends_abruptly, is_flowing, until};

fn result(reply: &Reply) -> Value {
    let message = sse::field(&reply.body, "data").unwrap_or(reply.body.to_vec());
    serde_json::from_slice::<Value>(&message).unwrap()["result"].take()
}

fn tools(reply: &Reply) -> Vec<String> {
    result(reply)["tools"]
        .as_array()
        .unwrap()
        .iter()
        .map(|tool| tool["name"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn a_caller_sees_and_calls_only_its_tools_in_either_kind_of_reply() {
    let World { site, server, upstream } = World::with_routes(MCP_ROUTE).await;
    let (reader, payer) = (
        site.agent("reader", "--scope ledger:read"),
        site.agent("payer", "--scope ledger:read,payments:confirm"),
    );
    for (version, accept) in
        Version::BOTH.into_iter().zip(["application/json", "text/event-stream"])
    {
        let (reader, payer, accept) =
            (reader.client(&site, version), payer.client(&site, version), [("accept", accept)]);
        let first = reader.rpc("tools/list", json!({}), &accept).await;
        assert_eq!(tools(&first), ["get_balance"]);
        assert_eq!(
            [&result(&first)["nextCursor"], &result(&first)["cacheScope"]],
            ["2", "private"]
        );
        assert_eq!(
            tools(&reader.rpc("tools/list", json!({ "cursor": "2" }), &accept).await),
            ["get_rates"]
        );
        assert_eq!(tools(&reader.get("/mcp", &accept).await.unwrap()), ["get_rates"]);
        assert_eq!(
            tools(&payer.rpc("tools/list", json!({}), &accept).await),
            ["get_balance", "transfer"]
        );
        assert_eq!(
            tools(
                &payer
                    .rpc("tools/list", json!({}), &[("authority-scope", "payments:confirm")])
                    .await
            ),
            ["transfer"]
        );
        let call = json!({ "name": "transfer", "arguments": { "note": "x".repeat(100_000) } });
        assert_eq!(
            result(&payer.rpc("tools/call", call.clone(), &accept).await)["request"]["params"],
            call
        );
    }

    let (reader, forwarded) = (reader.client(&site, Version::Http1), upstream.paths().len());
    let refused = reader.rpc("tools/call", json!({ "name": "transfer" }), &[]).await;
    let error = &refused.json()["error"];
    assert_eq!(
        json!([
            refused.status,
            refused.json()["id"],
            error["code"],
            error["data"]["missing_scopes"]
        ]),
        json!([200, "r1", 455, ["payments:confirm"]])
    );
    assert!(error["message"].as_str().unwrap().contains("payments:confirm"));
    assert_eq!(server.logged("request", "scope-required").await["call"], "tools/call transfer");
    for (method, params, header, expected) in [
        ("tools/call", json!({ "name": "wipe" }), None, (200, 403)),
        ("resources/read", json!({ "uri": "file:///a" }), None, (200, 403)),
        ("admin/reset", json!({}), None, (200, -32601)),
        ("tools/call", json!({ "name": "get_a" }), Some(("mcp-name", "transfer")), (400, -32020)),
        ("tools/call", json!({ "name": "get_a" }), Some(("mcp-method", "ping")), (400, -32020)),
        (
            "tools/call",
            json!({ "name": "get_a" }),
            Some(("content-encoding", "gzip")),
            (400, -32600),
        ),
        ("tools/call", json!({ "name": "get_a", "Name": "transfer" }), None, (400, -32600)),
    ] {
        let reply = reader.rpc(method, params, header.as_slice()).await;
        assert_eq!(
            (reply.status, reply.json()["error"]["code"].as_i64().unwrap()),
            expected,
            "{reply:?}"
        );
    }
    let batch = json!([{ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": "transfer" } }]);
    assert_eq!(reader.send("POST", "/mcp", &[], &batch.to_string()).await.unwrap().status, 400);
    assert_eq!(upstream.paths().len(), forwarded);
}

#[tokio::test]
async fn a_session_is_its_agents_alone_at_every_gateway_and_its_end_is_passed_on() {
    let World { site, server: _server, upstream } = World::with_routes(MCP_ROUTE).await;
    let east = site.add_gateway("east", &upstream.url());
    east.append("policy.toml", MCP_ROUTE);
    let _east = east.serve(&[]).await;
    let [owner, other] = ["owner", "other"].map(|name| site.agent(name, ""));
    let opened = owner.client(&site, Version::Http1).rpc("initialize", json!({}), &[]).await;
    let session = [("mcp-session-id", opened.headers["mcp-session-id"].to_str().unwrap())];

    for gateway in [&site, &east] {
        let (owner, other) =
            (owner.client(gateway, Version::Http2), other.client(gateway, Version::Http2));
        assert_eq!(result(&owner.rpc("ping", json!({}), &session).await)["session"], "first");
        for stolen in [session, [("mcp-session-id", "first")]] {
            assert_eq!(
                other.rpc("ping", json!({}), &stolen).await.json()["error"]["data"]["code"],
                "unknown-session"
            );
            assert_eq!(other.send("DELETE", "/mcp", &stolen, "").await.unwrap().status, 404);
        }
    }
    upstream.set_well(false);
    let lost = owner.client(&site, Version::Http1).rpc("ping", json!({}), &session).await;
    assert!(lost.status == 404 && lost.body.is_empty());
}

#[tokio::test]
async fn only_a_route_with_rules_waits_for_a_body_and_then_within_limits() {
    let World { site, server: _server, upstream } = World::with(|site| {
        site.append("policy.toml", MCP_ROUTE);
        site.limit(
            "header_timeout = '1s'\nstream_idle_timeout = '1s'\nheld_bodies_per_agent = '64KiB'",
        );
    })
    .await;
    let client = site.agent("payer", "").client(&site, Version::Http1);
    let unfinished = async |path: &str, length: u32| {
        client
            .raw(&format!("POST {path} HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n{{"))
            .await
    };
    for (length, code) in
        [(9, "message-timeout"), (640_000, "too-many-bodies"), (40 << 20, "body-too-large")]
    {
        assert!(unfinished("/mcp", length).await.contains(code), "{code}");
    }
    unfinished("/plain", 9).await;
    assert_eq!(upstream.paths(), ["/plain"]);
}

#[tokio::test]
async fn a_reload_ends_a_running_call_only_if_it_is_no_longer_allowed() {
    let route = MCP_ROUTE.replace("\"/mcp\"", "\"/mcp/**\"");
    let World { site, server, upstream } = World::with_routes(&route).await;
    let connection = site
        .agent("payer", "--scope ledger:read,payments:confirm")
        .client(&site, Version::Http2)
        .connect()
        .await
        .unwrap();
    let call = async |name: &str| {
        let message = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": name } });
        let request =
            http::Request::post("/mcp/events").body(Full::from(message.to_string()).boxed_unsync());
        connection.send(request.unwrap()).await.unwrap().into_body()
    };
    let (mut kept, doomed) = (call("get_balance").await, call("transfer").await);
    assert!(is_flowing(&mut kept).await);

    site.edit("policy.toml", "transfer = [\"payments:confirm\"]", "");
    assert!(ends_abruptly(doomed).await && is_flowing(&mut kept).await);
    server.logged("request", "policy-changed").await;
    until("only one is left", async || upstream.open_streams() == 1).await;
}

#[tokio::test]
async fn a_scaffolded_route_works_as_it_is_printed() {
    let World { site, server, upstream } = World::start().await;
    let route = site
        .run(&format!("policy scaffold {}/mcp --name ledger --path /tools", upstream.url()))
        .ok();
    assert!(
        route.contains(r#""wipe \"all\"" = ["ledger:write"]"#)
            && route.contains(r#""get_rates" = ["ledger:read"]"#),
        "{route}"
    );
    site.append("policy.toml", &route);
    server.counts(r#"reloads_total{result="ok"}"#, 1).await;

    let reader = site.agent("reader", "--scope ledger:read").client(&site, Version::Http1);
    let listing = reader
        .send("POST", "/tools", &[], r#"{"jsonrpc": "2.0", "id": 1, "method": "tools/list"}"#)
        .await
        .unwrap();
    assert_eq!(tools(&listing), ["get_balance"]);
    assert!(site.run("policy check").ok().contains("weaker route"));
    site.run(&format!("policy scaffold {}/other", upstream.url()))
        .fails(1, "is this an MCP server");
}
