//! Scopegate beside the proxies it is compared with, in one run on loopback.
//!
//! The proxy has one core to itself; the load generator and the backend share another. Rounds are
//! interleaved, so that a noisy moment falls on every proxy alike.

#![allow(clippy::unwrap_used, clippy::panic, clippy::print_stdout, reason = "this is a benchmark")]

mod backend;
mod decision;
mod load;
mod machine;
mod proxy;
mod site;

use std::time::Duration;

use crate::{load::Version, proxy::Kind, site::Site};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(2);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    machine::pin(machine::Core::Load);
    let site = Site::start(backend::start().await).await;
    let mut proxies = Vec::new();
    for kind in Kind::ALL {
        match kind.start(&site).await {
            Some(proxy) => proxies.push(proxy),
            None => println!("{kind:?} is not installed, and is left out"),
        }
    }

    println!("\n{:<10} {:<24} {:>12} {:>16}", "", "proxy", "requests/s", "CPU µs/request");
    for version in [Version::Http1, Version::Http2] {
        let mut samples = vec![(Vec::new(), Vec::new()); proxies.len()];
        for _ in 0..ROUNDS {
            for (proxy, (rates, costs)) in proxies.iter().zip(&mut samples) {
                let run = load::saturate(proxy, &site, version, ROUND).await;
                rates.push(run.requests as f64 / run.elapsed.as_secs_f64());
                costs.push(run.cpu.as_secs_f64() * 1e6 / run.requests as f64);
            }
        }
        for (proxy, (rates, costs)) in proxies.iter().zip(samples) {
            let version = format!("{version:?}");
            println!(
                "{version:<10} {:<24} {:>12.0} {:>16.1}",
                proxy.name,
                median(rates),
                median(costs)
            );
        }
    }

    println!();
    for scopes in [1, 1000] {
        println!(
            "one decision with {scopes:>4} committed scopes: {:.0} ns",
            decision::nanoseconds(scopes)
        );
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
