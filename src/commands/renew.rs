//! `scopegate renew`.

use std::{process::Stdio, time::Duration};

use scopegate_protocol::{
    AgentId, Timestamp,
    cert::{Certificate, Serial},
};
use serde::Serialize;
use tokio::{process::Command, time::timeout};

use super::flags::IdentityDir;
use crate::{
    failure::{Failure, Result},
    output::{self, Output},
    process::{StopSignals, log_to_stderr},
};

const HOOK_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    identity: IdentityDir,
    /// Keep running, and renew at 80% of each certificate's life
    #[arg(long)]
    daemon: bool,
    /// A shell command to run after each renewal, with SCOPEGATE_IDENTITY and SCOPEGATE_SERIAL set
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,
}

#[derive(Serialize)]
struct Renewed {
    agent_id: Option<AgentId>,
    serial: Serial,
    not_after: Timestamp,
}

impl Args {
    pub(crate) async fn run(self, output: Output) -> Result {
        let agent = self.identity.open()?;
        if !self.daemon {
            return self.announce(&agent.renew().await?, output).await;
        }
        let _flush_on_exit = log_to_stderr();
        let mut stop = StopSignals::new()?;
        tracing::info!(
            "the certificate will be renewed after {}",
            output::time(agent.certificate().renew_at())
        );
        let announce = async |certificate: &Certificate| {
            if let Err(failure) = self.announce(certificate, output).await {
                tracing::error!("{failure}");
            }
        };
        tokio::select! {
            error = agent.keep_renewed(announce) => Err(error.into()),
            _ = stop.next() => Ok(()),
        }
    }

    async fn announce(&self, certificate: &Certificate, output: Output) -> Result {
        let Certificate { serial, not_after, .. } = *certificate;
        let renewed = Renewed {
            agent_id: certificate.claims.as_ref().map(|claims| claims.agent_id),
            serial,
            not_after,
        };
        output.result(&renewed, |_| {
            format!("Renewed: certificate {serial} is valid until {}.", output::time(not_after))
        })?;

        let Some(hook) = &self.exec else {
            return Ok(());
        };
        let mut command = Command::new("sh");
        command
            .args(["-c", hook])
            .env("SCOPEGATE_IDENTITY", &self.identity.path)
            .env("SCOPEGATE_SERIAL", serial.to_string());
        let why = match timeout(
            HOOK_TIMEOUT,
            command.stdin(Stdio::null()).stdout(std::io::stderr()).kill_on_drop(true).status(),
        )
        .await
        {
            Ok(Ok(status)) if status.success() => return Ok(()),
            Ok(Ok(status)) => format!("ended with {status}"),
            Ok(Err(error)) => format!("could not start: {error}"),
            Err(_) => format!("was stopped after {} s", HOOK_TIMEOUT.as_secs()),
        };
        Err(Failure::after_result(format!(
            "the certificate is renewed, but the --exec command {why}"
        )))
    }
}
