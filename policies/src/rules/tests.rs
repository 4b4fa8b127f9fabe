use super::*;
use crate::Policy;

fn compile(tables: &str) -> Result<Policy, String> {
    let source = format!(
        "upstreams.u.urls = ['http://127.0.0.1:1']\n[[routes]]\npath = '/'\nupstream = 'u'\n{tables}"
    );
    Policy::compile(&source).map_err(|diagnostic| diagnostic.to_string())
}

/// What a caller that holds only `a:read` gets.
fn outcome(policy: &Policy, kind: Kind, name: &str) -> &'static str {
    let checked =
        policy.routes()[0].rules().unwrap().check(kind, name, |scope| scope.as_str() == "a:read");
    checked.map_or_else(|refusal| refusal.code(), |()| "allow")
}

#[test]
fn the_most_specific_rule_wins_and_no_spelling_reaches_a_weaker_one() {
    let policy = compile(
        "[routes.mcp]
        tools = { '*' = ['a:read'], 'admin_*' = ['a:admin'], admin_help = [], pay = ['a:pay'] }
        resources = { 'file:///docs/*' = [], 'file:///docs/secret/*' = ['a:admin'], 'file:///docs/key' = ['a:admin'] }
        methods = { 'x/y' = [], 'logging/setLevel' = ['a:admin'] }",
    )
    .unwrap();
    for (kind, expected, names) in [
        (Kind::Tool, "allow", &["read", "admin_help", "payments"][..]),
        (Kind::Tool, "scope-required", &["pay", "admin_wipe"]),
        (Kind::Tool, "not-listed", &["Pay", "ADMIN_wipe", "pay ", "pay\0x"]),
        (Kind::Prompt, "not-listed", &["any"]),
        (
            Kind::Resource,
            "allow",
            &["file:///docs/a%20b", "file:///docs/{name}", "file:///docs/a?to=https://b"],
        ),
        (
            Kind::Resource,
            "scope-required",
            &[
                "file:///docs/%73ecret/a",
                "file:///docs/secret%2Fa",
                "file:///docs/key?",
                "file:///docs/KEY#",
                "file:///docs/key/",
            ],
        ),
        (
            Kind::Resource,
            "not-listed",
            &[
                "file:///etc",
                "file:///docs/?/../../etc",
                "file:///docs/#/../../etc",
                "file:///docs/../etc",
                "file:///docs/%2e%2e/etc",
                "file:///docs/%252e%252e/etc",
                "file:///docs//secret/a",
                "file:///docs/..\\etc",
                "file:///docs/.\t./etc",
            ],
        ),
        (Kind::Method, "allow", &["ping", "tools/list", "x/y"]),
        (Kind::Method, "scope-required", &["logging/setLevel"]),
        (Kind::Method, "not-listed", &["tasks/list", "x/z"]),
    ] {
        for name in names {
            assert_eq!(outcome(&policy, kind, name), expected, "{name}");
        }
    }
}

#[test]
fn a_star_covers_neither_webhooks_nor_unknown_a2a_methods() {
    let policy = compile("a2a.methods = { '*' = [], CancelTask = ['a:admin'] }").unwrap();
    assert_eq!(
        ["GetTask", "CancelTask", a2a::SET_UP_PUSH, "x/y"].map(|name| outcome(
            &policy,
            Kind::Method,
            name
        )),
        ["allow", "scope-required", "not-listed", "not-listed"]
    );
}

#[test]
fn a_rule_that_would_not_do_what_it_says_is_a_mistake() {
    for (tables, fragment) in [
        ("mcp.tools = { 'a*b' = [] }", "single final *"),
        ("mcp.tools = { a = [], A = [] }", "letter case"),
        ("mcp.tool = {}", "unknown key"),
        ("a2a.methods = { 'message/send' = [] }", "write SendMessage"),
        ("a2a.methods = { SendMesage = [] }", "one of SendMessage"),
        ("a2a.methods = {}\nmcp = {}", "not both"),
    ] {
        assert!(compile(tables).unwrap_err().contains(fragment), "{tables}");
    }
}
