//! Scopegate beside the proxies it is compared with, in one run on loopback.
//!
//! The proxy has one core to itself; the load generator and the backend share another. Name parts
//! as arguments to run only those. `million` and `soak` run only when named, and `instructions` only
//! through `benches/count`. With `publish`, the figures replace those in `docs/`, and with `alone`
//! no other proxy is run. `SCOPEGATE_BINARY` names a build of Scopegate to run in place of Cargo's.

#![allow(clippy::unwrap_used, clippy::panic, clippy::print_stdout, reason = "this is a benchmark")]

mod backend;
mod caller;
mod calls;
mod compare;
mod conduct;
mod console;
mod decision;
mod fairness;
mod fleet;
mod instructions;
mod load;
mod machine;
mod proxy;
mod records;
mod report;
mod resource;
mod scale;
mod site;
mod soak;

use crate::{proxy::Kind, report::Report, site::Site};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: [&str; 17] = [
    "instructions",
    "calls",
    "requests",
    "bodies",
    "handshakes",
    "flood",
    "idle",
    "decision",
    "fairness",
    "revocation",
    "fleet",
    "conduct",
    "million",
    "recording",
    "import",
    "console",
    "soak",
];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut named: Vec<_> =
        std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_published = named.extract_if(.., |word| word == "publish").count() > 0;
    let is_alone = named.extract_if(.., |word| word == "alone").count() > 0;
    assert!(named.iter().all(|word| PARTS.contains(&word.as_str())), "the parts are {PARTS:?}");
    let wants = |part| {
        named.iter().any(|word| word == part)
            || (named.is_empty() && !["instructions", "million", "soak"].contains(&part))
    };

    machine::prepare();
    let (backend, mut report) = (backend::start().await, Report::default());
    let site = Site::temporary(backend).await;
    let mut kinds = if is_alone { vec![Kind::Scopegate] } else { Kind::ALL.to_vec() };
    for missing in kinds.extract_if(.., |kind| kind.name().is_none()) {
        println!("{missing:?} is not installed, and is left out");
    }
    // First, because its core is shared with whatever the other parts leave to be cleared up.
    if wants("decision") {
        decision::measure(&mut report);
    }
    if wants("instructions") {
        instructions::measure(&site, is_published).await;
    }
    if wants("calls") {
        calls::measure(&site, &kinds, &mut report).await;
    }
    if wants("requests") {
        compare::requests(&site, &kinds, &mut report).await;
    }
    if wants("bodies") {
        compare::bodies(&site, &kinds, &mut report).await;
    }
    if wants("handshakes") {
        compare::handshakes(&site, &kinds, &mut report).await;
    }
    if wants("flood") {
        compare::flood(&site, &kinds, &mut report).await;
    }
    if wants("idle") {
        compare::idle_memory(&site, &kinds, &mut report).await;
    }
    if wants("fairness") {
        fairness::measure(&Site::temporary(backend).await, &mut report).await;
    }
    if wants("revocation") {
        scale::revocation(&site, &mut report).await;
    }
    let postgres = std::env::var("SCOPEGATE_DATABASE").ok();
    let databases = [("SQLite", None)].into_iter();
    for (database, url) in databases.chain(postgres.as_deref().map(|url| ("PostgreSQL", Some(url))))
    {
        if !wants("fleet") && !wants("conduct") {
            break;
        }
        let site = Site::temporary_on(url, backend).await;
        if wants("fleet") {
            fleet::revocation(&site, database, &mut report).await;
        }
        if wants("conduct") {
            conduct::measure(&site, database, &mut report).await;
        }
    }
    if wants("million") {
        scale::million(&site, &mut report).await;
    }
    if wants("recording") {
        records::recording(&site, &mut report).await;
    }
    if wants("import") {
        records::import(&site, &mut report);
    }
    if wants("console") {
        console::measure(&Site::temporary(backend).await, &mut report).await;
    }
    if wants("soak") {
        soak::run(&site).await;
    }
    report.finish(is_published);
}
