//! What an agent, an admin or a gateway uses to talk to Scopegate.
//!
//! An agent needs only [`Agent`], which enrols, renews and calls a gateway:
//!
//! ```no_run
//! # async fn example(token: &str) -> Result<(), Box<dyn std::error::Error>> {
//! use scopegate_client::Agent;
//!
//! let agent = Agent::enroll(&token.parse()?, "payer").await?; // later: Agent::open("payer")?
//! let renewing = agent.clone();
//! tokio::spawn(async move { eprintln!("{}", renewing.keep_renewed(async |_| {}).await) });
//!
//! let request = http::Request::get("https://localhost:8443/ledger").body(String::new())?;
//! println!("{}", agent.send(request).await?.status());
//! # Ok(()) }
//! ```
//!
//! [`sidecar`] does the same for other programs. [`ControlPlane`] is the typed client of the admin
//! API and the trust feed, and [`log`] audits the transparency log.

mod agent;
pub mod agtp;
pub mod ans;
mod connection;
mod control_plane;
pub mod dns;
mod error;
pub mod feed;
pub mod fetch;
pub mod files;
mod identity;
mod link;
pub mod log;
pub mod mcp;
mod operations;
mod records;
mod resources;
pub mod sidecar;
pub mod tls;
mod url;
mod web;

pub use crate::{
    agent::{Agent, AgentDir},
    connection::{Body, Connection, connect_tls},
    control_plane::{ControlPlane, Endpoint},
    error::Error,
    identity::{Identity, RotatingIdentity},
    link::Link,
    resources::Resources,
    url::{HttpsUrl, HttpsUrls, WebUrl},
    web::WebClient,
};
