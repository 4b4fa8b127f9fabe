//! `scopegate enroll`.

use std::path::PathBuf;

use scopegate_client::{Endpoint, HttpsUrl};
use scopegate_protocol::{Token, api::KeyProof};

use super::report;
use crate::{credentials::Destination, failure::Result, output::Output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The token from `agent add`. It carries the control plane's URL and pins its CA
    #[arg(long, value_name = "T", env = "SCOPEGATE_TOKEN", hide_env_values = true)]
    token: String,

    /// Where to write key.pem, cert.pem and ca.pem
    #[arg(long, value_name = "DIR")]
    out: PathBuf,

    /// Reach the control plane here, instead of at the address in the token
    #[arg(long, value_name = "URL")]
    control_plane: Option<HttpsUrl>,
}

impl Args {
    pub(crate) async fn run(self, output: Output) -> Result {
        // Parsed here, because clap would repeat the token in its error.
        let token: Token = self.token.parse()?;
        let mut endpoint = Endpoint::of(&token)?;
        endpoint.url = self.control_plane.unwrap_or(endpoint.url);
        let control_plane = endpoint.connect_with_secret(token.secret).await?;
        let destination = Destination::claim(&self.out, endpoint.ca)?;
        let grant = destination
            .fill_or_retry(async |csr| control_plane.enroll_agent(&KeyProof { csr }).await)
            .await?;
        output.result(&grant, |grant| report::grant(grant, Some(&self.out)))
    }
}
