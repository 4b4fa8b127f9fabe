//! `scopegate enroll`.

use std::path::PathBuf;

use scopegate_client::{AgentDir, HttpsUrl};
use scopegate_protocol::Token;

use super::report;
use crate::{failure::Result, output::Output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The token from `agent add` or `agent token`. It carries the control plane's URL and pins its
    /// CA
    #[arg(long, value_name = "T", env = "SCOPEGATE_TOKEN", hide_env_values = true)]
    token: String,

    /// Where to write key.pem, cert.pem and ca.pem
    #[arg(long, value_name = "DIR")]
    out: PathBuf,

    /// Reach the control plane here, instead of at the address in the token
    #[arg(long, value_name = "URL")]
    control_plane: Option<HttpsUrl>,
    /// Replace the certificate in that directory even if it has not expired
    #[arg(long)]
    replace: bool,
}

impl Args {
    pub(crate) async fn run(self, output: Output) -> Result {
        // Parsed here, because clap would repeat the token in its error.
        let mut token: Token = self.token.parse()?;
        token.url = self.control_plane.map_or(token.url, |url| url.to_string());
        let grant = AgentDir::at(&self.out).enroll(&token, self.replace).await?;
        output.result(&grant, |grant| report::grant(grant, Some(&self.out)))
    }
}
