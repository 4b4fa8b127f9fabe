//! The cost of one decision, apart from any I/O.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use http::HeaderMap;
use scopegate_policies::{Caller, Conditions, Policy, Request};
use scopegate_protocol::{AgentId, Digest, Status};

/// An allowed request that sends `Agent-ID` and `Authority-Scope`, to a route with a scope and a zone.
pub(crate) fn nanoseconds(committed_scopes: usize) -> f64 {
    let policy = Policy::compile(
        "upstreams.u.urls = ['http://127.0.0.1:1']\n\
         routes = [{ path = '/payments/**', upstream = 'u', scopes = ['service-0:call'], zone = 'zone:finance' }]",
    )
    .unwrap();
    let scopes: Vec<_> =
        (0..committed_scopes).map(|number| format!("service-{number}:call")).collect();
    let mut caller = Caller::transport_only(AgentId(Digest::of(b"payer")));
    caller.scopes = scopes.join(",").parse().unwrap();
    caller.zone = Some("zone:finance".parse().unwrap());

    let mut headers = HeaderMap::new();
    headers.insert("agent-id", caller.agent_id.to_string().parse().unwrap());
    headers.insert("authority-scope", "service-0:call".parse().unwrap());
    let request = Request {
        method: "GET",
        authority: "localhost:8443",
        path: "/payments/42",
        headers: &headers,
    };
    let conditions = Conditions {
        status: Status::Active,
        trust_age: Duration::ZERO,
        max_staleness: Duration::MAX,
    };

    const DECISIONS: u32 = 1_000_000;
    let round = |_| {
        let started = Instant::now();
        for _ in 0..DECISIONS {
            assert!(policy.decide(black_box(&caller), conditions, black_box(request)).is_ok());
        }
        started.elapsed().as_secs_f64() * 1e9 / f64::from(DECISIONS)
    };
    crate::median((0..crate::ROUNDS).map(round).collect())
}
