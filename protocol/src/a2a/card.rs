//! The agent card, which tells a client where and how to call.

use serde_json::{Map, Value, json};

use super::grpc;

/// The name under which mutual TLS is declared, unless the card already has one.
const SCHEME: &str = "mtls";

/// Whether `path` is where a public card is served.
pub fn is_at(path: &str) -> bool {
    path.ends_with("/.well-known/agent-card.json") || path.ends_with("/.well-known/agent.json")
}

/// The path at which a gRPC client sends its messages.
pub fn grpc_path() -> String {
    format!("/{}/SendMessage", grpc::SERVICE)
}

/// A card of either version.
#[derive(Debug)]
pub struct Card<'a>(pub &'a mut Map<String, Value>);

impl Card<'_> {
    /// Replaces each interface's URL with what `moved` makes of it and of whether it is gRPC's.
    /// One that gets no new URL is dropped.
    pub fn move_interfaces(&mut self, moved: impl Fn(&str, bool) -> Option<String>) {
        let relocate = |interface: &mut Map<String, Value>| {
            let is_grpc = ["protocolBinding", "transport", "preferredTransport"]
                .iter()
                .any(|name| interface.get(*name).is_some_and(|it| it == "GRPC"));
            let url =
                interface.get("url").and_then(Value::as_str).and_then(|url| moved(url, is_grpc));
            let Some(url) = url else {
                return false;
            };
            interface.insert("url".into(), url.into());
            true
        };
        let before = self.0.clone();
        for name in ["supportedInterfaces", "additionalInterfaces"] {
            if let Some(Value::Array(interfaces)) = self.0.get_mut(name) {
                interfaces.retain_mut(|interface| interface.as_object_mut().is_some_and(relocate));
            }
        }
        // In 0.3 the card itself is the preferred interface.
        if self.0.contains_key("url") && !relocate(self.0) {
            let next =
                self.0.get("additionalInterfaces").map_or(Value::Null, |others| others[0].clone());
            self.0.extend([
                ("url".into(), next["url"].clone()),
                ("preferredTransport".into(), next["transport"].clone()),
            ]);
        }
        if *self.0 != before {
            self.void_signatures();
        }
    }

    /// Declares mutual TLS, and requires it beside whatever else the card requires.
    pub fn require_mutual_tls(&mut self) {
        let is_current = self.0.contains_key("supportedInterfaces");
        let is_declared = |scheme: &Value| {
            scheme.get("mtlsSecurityScheme").is_some() || scheme["type"] == "mutualTLS"
        };
        let schemes = self.0.get("securitySchemes").and_then(Value::as_object);
        if schemes.is_some_and(|all| all.values().any(is_declared)) {
            return;
        }
        // A card may be written for both versions at once.
        let mut scheme = Map::new();
        if is_current {
            scheme.insert("mtlsSecurityScheme".into(), json!({}));
            self.each_alternative("securityRequirements", |it| {
                object(it, "schemes").insert(SCHEME.into(), json!({ "list": [] }))
            });
        }
        if !is_current || self.0.contains_key("url") {
            scheme.insert("type".into(), "mutualTLS".into());
            self.each_alternative("security", |it| it.insert(SCHEME.into(), json!([])));
        }
        object(self.0, "securitySchemes").insert(SCHEME.into(), scheme.into());
        self.void_signatures();
    }

    fn each_alternative<T>(&mut self, name: &str, add: impl Fn(&mut Map<String, Value>) -> T) {
        let listed = self.0.get(name).and_then(Value::as_array).into_iter().flatten();
        let mut alternatives: Vec<_> = listed.filter_map(Value::as_object).cloned().collect();
        if alternatives.is_empty() {
            alternatives.push(Map::new());
        }
        for alternative in &mut alternatives {
            add(alternative);
        }
        self.0.insert(name.into(), alternatives.into());
    }

    /// They cover the whole card, and one that fails would look like an attack.
    fn void_signatures(&mut self) {
        self.0.remove("signatures");
    }
}

fn object<'a>(parent: &'a mut Map<String, Value>, name: &str) -> &'a mut Map<String, Value> {
    let member = parent.entry(name).or_insert(Value::Null);
    if !member.is_object() {
        *member = json!({});
    }
    member.as_object_mut().expect("it has just been made one")
}
