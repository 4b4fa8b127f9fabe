use proptest::prelude::*;
use serde_json::{Value, json};

use super::{
    dns::{Facts, Pointer},
    registration::Registration,
    *,
};

fn request(changes: Value) -> Result<Registration, String> {
    let mut request = json!({
        "agentDisplayName": "Support", "agentHost": "a.example.com", "version": "1.5.0", "identityCsrPEM": "",
        "endpoints": [{ "protocol": "HTTP_API", "agentUrl": "https://a.example.com:8443/x" }],
    });
    request.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    let request: Registration =
        serde_json::from_value(request).map_err(|error| error.to_string())?;
    request.check().map(|_| request)
}

#[test]
fn names_have_one_spelling_and_a_bounded_length() {
    let long = |length: usize| {
        format!(
            "ans://v1.0.0.{}{}",
            format!("{}.", "a".repeat(49)).repeat(4),
            "b".repeat(length - 200)
        )
    };
    assert!(long(237).parse::<AnsName>().is_ok());
    for bad in [
        "ans://v1.0.a.com",
        "ans://1.0.0.a.com",
        "ans://v01.0.0.a.com",
        "ans://v1.0.0-rc1.a.com",
        "ans://v1.0.0.A.com",
        "ans://v1.0.0.a-.com",
        "ans://v1.0.0.10.0.0.1",
        "ans://v1.0.0.a.com.",
        &long(238),
    ] {
        assert!(bad.parse::<AnsName>().is_err(), "{bad}");
    }
    let domain = |text: &str| text.parse::<Domain>().unwrap();
    assert!(
        domain("a.corp").is_within(&domain("corp")) && !domain("acorp").is_within(&domain("corp"))
    );
}

#[test]
fn each_limit_of_a_registration_is_named() {
    let endpoint = |member: &str, url: &str| json!({ "endpoints": [{ "protocol": "MCP", "agentUrl": "https://a.example.com", member: url }] });
    assert!(request(json!({ "lei": "5493001KJTIIGC8Y1R12", "agentDisplayName": "é".repeat(64), "echConfigList": "AAQBAgME" })).is_ok());
    for (changes, fragment) in [
        (json!({ "agentDisplayName": "x".repeat(65) }), "agentDisplayName"),
        (json!({ "agentDescription": "x".repeat(151) }), "agentDescription"),
        (json!({ "lei": "5493001KJTIIGC8Y1R13" }), "lei"),
        (json!({ "echConfigList": "AAUBAgME" }), "echConfigList"),
        (json!({ "endpoints": [] }), "endpoints"),
        (json!({ "identityCertificatePEM": "" }), "unknown field"),
        (endpoint("agentUrl", "https://b.example.com"), "agentUrl"),
        (endpoint("agentUrl", "https://user@a.example.com"), "agentUrl"),
        (endpoint("metadataUrl", "https://b.example.com/card"), "delegate"),
        (endpoint("metadataUrl", "https://a.example.com/x;url=y"), "semicolon"),
    ] {
        assert!(request(changes).unwrap_err().contains(fragment), "{fragment}");
    }
}

#[test]
fn records_are_written_for_a_zone_file_and_resolved_by_protocol_then_version() {
    let request = request(json!({ "discoveryProfiles": ["ANS_DNSAID"] })).unwrap();
    let facts = Facts {
        badge_url: &"u".repeat(300),
        server_certificates: &[Digest::default()],
        capabilities_hash: None,
        has_cname: true,
    };
    let lines: Vec<_> = dns::records(&request, facts).iter().map(ToString::to_string).collect();
    assert_eq!(lines[0].matches('"').count(), 4);
    assert_eq!(
        lines[1..],
        [
            "_ans.a.example.com. 3600 IN TXT \"v=ans1; version=v1.5.0; p=http; mode=direct\""
                .to_owned(),
            format!("_8443._tcp.a.example.com. 3600 IN TLSA 3 0 1 {}", Digest::default()),
            "a._http._agents.example.com. 3600 IN SVCB 1 a.example.com. alpn=h2 port=8443".into(),
        ]
    );

    let published = [
        "v=ans1; version=v1.9.0; p=mcp; url=m",
        "v=ans1; version=v1.10.0; p=mcp; mode=direct; url=x",
        "v=ans1; version=v3.0.0",
        "v=spf1",
    ];
    let select = |protocol, version: Option<&str>| {
        let pointers = published.iter().filter_map(|text| Pointer::discovery(text, "h")).collect();
        Pointer::select(pointers, Some(protocol), version.map(|it| it.parse().unwrap()))
            .map(|it| it.url)
    };
    assert_eq!(select("mcp", None), Some(None));
    assert_eq!(select("mcp", Some("1.9.0")), Some(Some("m".into())));
    assert_eq!(select("a2a", None), Some(Some("https://h/.well-known/agent-card.json".into())));
    assert_eq!(select("a2a", Some("1.9.0")), None);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_accepted_name_is_written_as_it_was_read(text in r"ans://v(0|1|01|\+1|v)(\.[01]){1,3}(\.|a|-|é|1){0,6}") {
        if let Ok(name) = text.parse::<AnsName>() { prop_assert_eq!(name.to_string(), text); }
    }
}
