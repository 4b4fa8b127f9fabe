//! What an MCP check adds: the same call to a route with rules and to one without.

use crate::{
    backend::Resource,
    caller::{Caller, Version},
    compare::{ROUND, ROUNDS},
    load,
    proxy::Kind,
    report::Report,
    site::Site,
};

pub(crate) async fn measure(site: &Site, report: &mut Report) {
    let proxy = Kind::Scopegate.start(site).await;
    let mut callers =
        Caller::many(16, proxy.port, &site.client("payer", proxy.kind).await, Version::Http1).await;
    for (size, bytes) in [("1 KiB", 1 << 10), ("1 MiB", 1 << 20)] {
        let [unchecked, checked] =
            ["/unchecked", "/mcp"].map(|path| Resource::tool_call(path, bytes));
        for _ in 0..ROUNDS * 2 {
            let without = load::saturate(&proxy, &mut callers, unchecked, ROUND / 3).await.micros;
            let with = load::saturate(&proxy, &mut callers, checked, ROUND / 3).await.micros;
            report.add_own(&format!("A {size} tool call with no MCP rules, CPU µs"), without);
            report.add_own(
                &format!("Added by the MCP check of a {size} call, CPU µs"),
                with - without,
            );
        }
    }
}
