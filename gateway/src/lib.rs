//! The gateway: it terminates mTLS, decides every request, and ends sessions on revocation.
//!
//! Traffic runs on workers, each a thread with its own runtime and upstream pools, so a request
//! crosses no thread. The trust feed has a thread of its own, and so has the decision log.

mod config;
mod connection;
mod control_plane;
mod downstream;
mod error;
mod flag;
mod limits;
mod payload;
mod read_ahead;
mod recorder;
mod reports;
mod reputation;
mod request;
mod server;
mod sessions;
mod setup;
mod telemetry;
mod throttle;
mod trust;
mod upstream;
mod weak_set;

#[doc(hidden)]
pub use crate::trust::enrolment::check_enrolment;
pub use crate::{
    config::Config,
    error::Error,
    server::Gateway,
    sessions::{Protocol, SessionInfo},
    setup::load_policy,
    trust::{
        enrolment::{Enrolment, enrolled},
        saved_history,
    },
};
