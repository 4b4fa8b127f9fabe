//! `scopegate serve`.

use std::{io, num::NonZeroU8};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    deployment::{CONFIG, Deployment},
    failure::{Failure, Result},
    node::Node,
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run only this role. By default, every role that scopegate.toml has a table for
    role: Option<Role>,

    /// Threads that carry the gateway's traffic [default: one per core]
    #[arg(long, value_name = "N", env = "SCOPEGATE_WORKERS")]
    workers: Option<NonZeroU8>,

    /// Whether allowed requests are logged to standard output; refusals always are
    #[arg(long, value_name = "on|off", env = "SCOPEGATE_ACCESS_LOG", hide_possible_values = true,
          value_parser = clap::builder::BoolishValueParser::new())]
    access_log: Option<bool>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    Gateway,
    ControlPlane,
}

impl Args {
    pub(crate) async fn run(self, deployment: &Deployment) -> Result {
        let mut config = deployment.config()?;
        match self.role {
            Some(Role::Gateway) => config.control_plane = None,
            Some(Role::ControlPlane) => config.gateway = None,
            None => {}
        }
        if config.gateway.is_none() && config.control_plane.is_none() {
            let path = deployment.path(CONFIG);
            return Err(Failure::usage(format!("{} has no table for that role", path.display())));
        }
        if let Some(gateway) = &mut config.gateway {
            gateway.workers = self.workers.or(gateway.workers);
            gateway.access_log = self.access_log.unwrap_or(gateway.access_log);
        }

        log_to_stderr();
        raise_open_file_limit();
        let stop = stop_requested()?;
        let node = Node::start(deployment, config, Box::new(io::stdout())).await?;
        stop.await;
        tracing::info!("stopping");
        node.stop().await;
        Ok(())
    }
}

pub(super) fn log_to_stderr() {
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Completes on Ctrl-C or SIGTERM. The handlers are in place on return.
pub(super) fn stop_requested() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Failure::failed)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(Failure::failed)?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// The usual soft limit of 1,024 would be spent on one busy agent.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
