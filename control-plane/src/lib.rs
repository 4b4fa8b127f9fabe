//! The control plane: the registry, the private CA, the transparency log and the trust feed, over one store.
//!
//! Domain operations are plain functions over a transaction. The HTTP handlers in `api` translate
//! and nothing more.

mod access;
mod ans;
mod api;
mod ca;
mod config;
mod error;
mod feed;
mod gateways;
mod keyring;
mod log;
mod platform;
mod registry;
mod revocation_status;
mod server;
mod setup;
mod store;
mod tokens;

pub use crate::{
    config::Config,
    error::Error,
    server::ControlPlane,
    setup::{Deployment, create},
};
