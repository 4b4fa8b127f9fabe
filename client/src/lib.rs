//! What an agent, an admin or a gateway uses to talk to Scopegate.
//!
//! [`Connection`] reaches a gateway with an Agent Certificate. [`ControlPlane`] is the typed
//! client of the admin API, enrolment and the trust feed. [`log`] audits the transparency log.

pub mod agtp;
mod connection;
mod control_plane;
mod error;
pub mod feed;
pub mod files;
mod identity;
pub mod log;
mod resources;
pub mod tls;
mod url;
mod web;

pub use crate::{
    connection::{Body, Connection, connect_tls},
    control_plane::{ControlPlane, Endpoint},
    error::Error,
    identity::{Identity, RotatingIdentity},
    resources::Resources,
    url::{HttpsUrl, WebUrl},
    web::WebClient,
};
