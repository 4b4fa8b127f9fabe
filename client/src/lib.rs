//! What an agent, an admin or a gateway uses to talk to Scopegate.
//!
//! [`Connection`] reaches a gateway with an Agent Certificate. [`ControlPlane`] is the typed
//! client of the admin API, enrolment and the trust feed. [`log`] audits the transparency log.

mod connection;
mod control_plane;
mod error;
pub mod feed;
pub mod files;
mod identity;
pub mod log;
pub mod tls;
mod url;
mod web;

pub use crate::{
    connection::{Body, Connection},
    control_plane::{ControlPlane, Endpoint},
    error::Error,
    identity::{Identity, RotatingIdentity},
    url::{HttpsUrl, WebUrl},
    web::WebClient,
};
