//! Slowing down an address that keeps showing secrets which are not ours.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::Duration,
};

use parking_lot::Mutex;
use scopegate_protocol::{Digest, Secret};
use tokio::time::Instant;

use crate::error::{Error, Result};

const ALLOWED: u32 = 20;
const WINDOW: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 65_536;

#[derive(Default)]
pub(super) struct Failures(Mutex<State>);

#[derive(Default)]
struct State {
    since: Option<Instant>,
    by_address: HashMap<Option<IpAddr>, u32>,
    /// These are always looked up, so that a stranger behind the same balancer cannot shut an admin out.
    good: HashSet<Digest>,
}

impl Failures {
    /// Runs `look_up`, unless `address` has failed too often this minute.
    pub(super) async fn guard<T>(
        &self,
        address: Option<IpAddr>,
        secret: &Secret,
        look_up: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let hash = secret.hash();
        {
            let mut state = self.0.lock();
            if state.since.is_none_or(|at| at.elapsed() >= WINDOW)
                || state.by_address.len() >= MAX_REMEMBERED
            {
                (state.since, state.by_address) = (Some(Instant::now()), HashMap::new());
            }
            if state.by_address.get(&address) >= Some(&ALLOWED) && !state.good.contains(&hash) {
                return Err(Error::TooManyFailures);
            }
        }
        let (found, mut state) = (look_up.await, self.0.lock());
        match found {
            Err(Error::Unauthenticated(_)) => *state.by_address.entry(address).or_default() += 1,
            Ok(_) if state.good.len() >= MAX_REMEMBERED => state.good = HashSet::from([hash]),
            Ok(_) => _ = state.good.insert(hash),
            Err(_) => {}
        }
        found
    }
}
