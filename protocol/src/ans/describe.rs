//! Reading what a registration says of an agent from the description that it already has: an A2A
//! card, an MCP server card or `server.json`, or an OpenAPI document.

use serde::Serialize;
use serde_json::Value;

use super::registration::{Endpoint, Function, Protocol, Transport};
use crate::text;

/// What was found. Text is cut to ANS's limits, and a URL may be relative.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Description {
    /// Its name for people.
    pub name: Option<String>,
    /// What it does.
    pub summary: Option<String>,
    /// Its version, as it was written.
    pub version: Option<String>,
    /// At least one. `agent_url` is empty if the document gives none.
    pub endpoints: Vec<Endpoint>,
}

impl Description {
    /// Reads JSON or YAML, and tells the three kinds apart by their members.
    pub fn read(source: &str) -> Result<Self, String> {
        let document: Value = match source.trim_start().starts_with('{') {
            true => serde_json::from_str(source).map_err(|error| error.to_string())?,
            false => serde_saphyr::from_str(source).map_err(|error| {
                format!("it is neither JSON nor YAML: {}", text::excerpt(&error.to_string()))
            })?,
        };
        let has = |members: &[&str]| members.iter().any(|member| document.get(member).is_some());
        let (about, protocol, (places, functions)) = if has(&["openapi"]) {
            (&document["info"], Protocol::HttpApi, open_api(&document))
        } else if has(&["skills", "supportedInterfaces"]) {
            (&document, Protocol::A2a, a2a(&document))
        } else if has(&["serverInfo", "remotes", "tools"]) {
            (document.get("serverInfo").unwrap_or(&document), Protocol::Mcp, mcp(&document))
        } else {
            return Err("it is not an A2A card (with skills), an MCP card (with serverInfo, remotes or tools) or OpenAPI 3".into());
        };
        let mut endpoints = Vec::<Endpoint>::new();
        let nowhere = places.is_empty().then_some((&Value::Null, None));
        for (url, transport) in places.into_iter().chain(nowhere) {
            let agent_url = url.as_str().unwrap_or_default().to_owned();
            if endpoints.iter().all(|it| it.agent_url != agent_url) {
                let functions = if endpoints.is_empty() { functions.clone() } else { Vec::new() };
                endpoints.push(Endpoint {
                    agent_url,
                    protocol,
                    meta_data_url: None,
                    meta_data_hash: None,
                    documentation_url: None,
                    transports: transport.into_iter().collect(),
                    functions,
                });
            }
        }
        Ok(Self {
            name: line(&about["title"], 64).or(line(&about["name"], 64)),
            summary: line(&about["description"], 150).or(line(&document["description"], 150)),
            version: line(&about["version"], 64),
            endpoints,
        })
    }
}

type Found<'a> = (Vec<(&'a Value, Option<Transport>)>, Vec<Function>);

fn a2a(card: &Value) -> Found<'_> {
    let own = card
        .get("url")
        .map(|url| (url, transport(&card["preferredTransport"]).or(Some(Transport::JsonRpc))));
    let others = items(&card["supportedInterfaces"]).chain(items(&card["additionalInterfaces"]));
    let others = others
        .map(|it| (&it["url"], transport(&it["protocolBinding"]).or(transport(&it["transport"]))));
    (
        own.into_iter().chain(others).collect(),
        items(&card["skills"])
            .filter_map(|it| function(&it["id"], &it["name"], &it["tags"]))
            .collect(),
    )
}

fn mcp(card: &Value) -> Found<'_> {
    let own =
        card["transport"].get("endpoint").map(|url| (url, transport(&card["transport"]["type"])));
    let remotes = items(&card["remotes"]).map(|it| (&it["url"], transport(&it["type"])));
    (
        own.into_iter().chain(remotes).collect(),
        items(&card["tools"])
            .filter_map(|it| function(&it["name"], &it["title"], &Value::Null))
            .collect(),
    )
}

/// Further servers are other environments, so only the first counts.
fn open_api(document: &Value) -> Found<'_> {
    let members =
        |object| Value::as_object(object).into_iter().flat_map(|members| members.values());
    let operations = members(&document["paths"]).flat_map(members);
    (
        vec![(&document["servers"][0]["url"], Some(Transport::Rest))],
        operations
            .filter_map(|it| function(&it["operationId"], &it["summary"], &it["tags"]))
            .collect(),
    )
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn transport(name: &Value) -> Option<Transport> {
    Some(match &*name.as_str()?.to_ascii_lowercase() {
        "jsonrpc" => Transport::JsonRpc,
        "grpc" => Transport::Grpc,
        "http+json" => Transport::Rest,
        "streamable-http" => Transport::StreamableHttp,
        "sse" => Transport::Sse,
        _ => return None,
    })
}

fn function(id: &Value, name: &Value, tags: &Value) -> Option<Function> {
    let id = line(id, 128)?;
    Some(Function {
        name: line(name, 128).unwrap_or(id.clone()),
        id,
        tags: items(tags).filter_map(|tag| line(tag, 128)).collect(),
    })
}

/// A string as one printable line of at most `most` characters, unless that leaves nothing.
fn line(value: &Value, most: usize) -> Option<String> {
    let words: Vec<_> = value
        .as_str()?
        .split(|c: char| c.is_whitespace() || text::is_unprintable(c))
        .filter(|word| !word.is_empty())
        .collect();
    Some(words.join(" ").chars().take(most).collect()).filter(|line: &String| !line.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_description_gives_its_endpoints_and_functions() {
        for (source, expected) in [
            (
                r#"{"name":"Pay\nroll","version":"1.2.0","skills":[{"id":"pay","tags":["hr"]}],"supportedInterfaces":[{"url":"https://a.example/rpc","protocolBinding":"JSONRPC"}]}"#,
                "Pay roll a2a https://a.example/rpc [JsonRpc] pay",
            ),
            (
                r#"{"serverInfo":{"name":"ledger"},"transport":{"type":"streamable-http","endpoint":"/mcp"},"tools":[{"name":"get"}]}"#,
                "ledger mcp /mcp [StreamableHttp] get",
            ),
            (
                "openapi: 3.1.0\ninfo: {title: Pets}\npaths:\n  /pets:\n    summary: all\n    get: {operationId: list}",
                "Pets http  [Rest] list",
            ),
        ] {
            let Description { name, endpoints, .. } = Description::read(source).unwrap();
            let Endpoint { protocol, agent_url, transports, functions, .. } = &endpoints[0];
            assert_eq!(
                format!(
                    "{} {} {agent_url} {transports:?} {}",
                    name.unwrap(),
                    protocol.label(),
                    functions[0].id
                ),
                expected
            );
        }
        for source in ["", "{}", "[1]", "{", "a: &a [*a]", &"[".repeat(100_000)] {
            assert!(Description::read(source).is_err(), "{source:.9}");
        }
    }
}
