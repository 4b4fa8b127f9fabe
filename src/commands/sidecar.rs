//! `scopegate sidecar`.

use std::{net::SocketAddr, path::Path};

use scopegate_client::{
    Agent, HttpsUrl,
    sidecar::{self, Listener, Sidecar},
};
use scopegate_protocol::cert::Certificate;

use super::{
    renew::IdentityDir,
    serve::{self, StopSignals},
};
use crate::failure::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The gateway, such as https://localhost:8443. With --stdio, its MCP route, such as https://localhost:8443/mcp
    url: String,
    #[command(flatten)]
    identity: IdentityDir,
    /// A loopback address and port, or unix:PATH
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    listen: String,
    /// Speak MCP on standard input and output instead, for a client that launches a command
    #[arg(long, conflicts_with_all = ["listen", "allow_origin", "agtp_port"])]
    stdio: bool,
    /// Let the web pages of this origin, such as http://localhost:3000, act as the agent. May be repeated
    #[arg(long, value_name = "ORIGIN", value_parser = origin)]
    allow_origin: Vec<String>,
    /// The gateway's AGTP port [default: 4480 beside 8443, and otherwise its port plus 4]
    #[arg(long, value_name = "N")]
    agtp_port: Option<u16>,
    /// Leave renewing to something else, and follow the files as it replaces them
    #[arg(long)]
    no_renew: bool,
}

impl Args {
    pub(crate) async fn run(self) -> Result {
        let (agent, mut stop, _flush_on_exit) =
            (self.identity.open()?, StopSignals::new()?, serve::log_to_stderr());
        serve::raise_open_file_limit();
        let announce = async |new: &Certificate| tracing::info!(serial = %new.serial, until = %new.not_after, "using a new certificate");
        let upkeep = async {
            if self.no_renew {
                agent.follow_files(announce).await
            } else {
                agent.keep_renewed(announce).await
            }
        };
        tokio::select! {
            biased;
            error = upkeep => Err(error.into()),
            ended = self.serve(agent.clone()) => ended,
            _ = stop.next() => Ok(()),
        }
    }

    async fn serve(&self, agent: Agent) -> Result {
        if self.stdio {
            let url =
                HttpsUrl::split(&self.url).map(|_| self.url.parse())?.map_err(Failure::usage)?;
            return sidecar::serve_stdio(agent, url, tokio::io::stdin(), tokio::io::stdout())
                .await
                .map_err(Failure::failed);
        }
        let mut sidecar = Sidecar::new(agent, self.url.parse()?);
        sidecar.allowed_origins.clone_from(&self.allow_origin);
        sidecar.agtp_port = self.agtp_port.unwrap_or(sidecar.agtp_port);
        let listener = match (self.listen.strip_prefix("unix:"), self.listen.parse::<SocketAddr>())
        {
            (Some(path), _) => Listener::unix(Path::new(path)).await,
            (None, Ok(address)) => Listener::tcp(address).await,
            (None, Err(_)) => {
                return Err(Failure::usage(
                    "write --listen like 127.0.0.1:8080 or unix:agent.sock",
                ));
            }
        };
        let listener = listener.map_err(|error| {
            Failure::usage(format!("cannot listen on {}: {error}", self.listen))
                .hint("choose another with --listen")
        })?;
        tracing::info!("the sidecar for {} is listening on {listener}", self.url);
        sidecar.serve(listener).await;
        Ok(())
    }
}

/// `null` is not one: any page can make itself that.
fn origin(text: &str) -> Result<String, &'static str> {
    match text.split_once("://") {
        Some((_, host)) if !host.is_empty() && !host.contains(['/', '*']) => {
            Ok(text.to_ascii_lowercase())
        }
        _ => Err("write it like http://localhost:3000, with no path"),
    }
}
