//! What an agent, an admin or a gateway uses to talk to Scopegate.
//!
//! [`Connection`] reaches a gateway with an Agent Certificate. [`ControlPlane`] is the typed
//! client of the admin API, enrolment and the trust feed.

mod connection;
mod control_plane;
mod error;
pub mod feed;
pub mod files;
mod identity;
pub mod tls;

pub use crate::{
    connection::{Body, Connection, HttpsUrl},
    control_plane::{ControlPlane, Endpoint},
    error::Error,
    identity::{Identity, RotatingIdentity},
};
