//! Registering ANS names in an internal zone, where nothing outside is waited for.

use std::{cell::RefCell, time::Instant};

use scopegate_client::ControlPlane;
use scopegate_protocol::{
    ans::{Uuid, registration::Registration},
    cert::{Csr, Purpose},
    key::PrivateKey,
};
use serde_json::json;

use crate::{percentiles, repeat};

const REGISTRATIONS: u64 = 5000;

pub(crate) fn request(host: &str, port: u16) -> Registration {
    let csr = Csr::create_for(
        &PrivateKey::generate_p256().unwrap(),
        Purpose::Identity(&format!("ans://v1.0.0.{host}").parse().unwrap()),
    )
    .unwrap();
    let endpoints =
        json!([{ "agentUrl": format!("https://{host}:{port}/mcp"), "protocol": "MCP" }]);
    serde_json::from_value(json!({ "agentDisplayName": "Agent", "agentHost": host, "version": "1.0.0", "identityCsrPEM": csr, "endpoints": endpoints })).unwrap()
}

pub(crate) async fn begin(ra: &ControlPlane, request: &Registration) -> Uuid {
    ra.ans_register(request).await.unwrap()["agentId"].as_str().unwrap().parse().unwrap()
}

/// In an internal zone this issues, activates and seals before it returns.
pub(crate) async fn seal(ra: &ControlPlane, id: Uuid) {
    assert_eq!(ra.ans_step(id, "verify-acme", &json!({})).await.unwrap()["status"], "ACTIVE");
}

pub(crate) async fn measure(ra: &ControlPlane) {
    let (requests, sealing): (Vec<_>, _) = (
        (0..REGISTRATIONS).map(|number| request(&format!("agent-{number}.corp.test"), 9)).collect(),
        RefCell::new(Vec::new()),
    );
    let register = async |number: u64| {
        let (id, began) = (begin(ra, &requests[number as usize]).await, Instant::now());
        seal(ra, id).await;
        sealing.borrow_mut().push(began.elapsed());
    };
    let (rate, _) = repeat(REGISTRATIONS, 64, register).await;
    let [p50, p99] = percentiles(sealing.into_inner()).map(|time| time.as_secs_f64() * 1e3);
    println!("ANS: {rate:.0} registrations a second; sealing p50 {p50:.1} ms, p99 {p99:.1} ms\n");
}
