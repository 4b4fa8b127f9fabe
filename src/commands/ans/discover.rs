//! `scopegate ans discover`.

use std::path::PathBuf;

use scopegate_client::{
    WebUrl,
    ans::{Index, Listing},
    tls,
};
use scopegate_protocol::Timestamp;

use crate::{
    commands::verify::Anchors,
    deployment::Deployment,
    failure::{Failure, Result},
    output::{Output, list, table},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Words that must all be in an agent's name, description, protocols, functions or tags
    words: Vec<String>,
    /// A log to read, such as https://ans.example.com:8445 [default: those in the index, or the
    /// deployment's]
    #[arg(long, value_name = "URL")]
    log: Option<WebUrl>,
    /// Keep the index in this file. It remembers each log and its keys, and reads only what is new
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
    #[command(flatten)]
    anchors: Anchors,
}

impl Args {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        let mut index = Index::load(self.index.as_deref())?;
        if self.log.is_some() || index.is_empty() {
            let keys = self.anchors.log_keys(deployment)?;
            if keys.0.is_empty() {
                return Err(Failure::usage(
                    "pass --log-keys FILE, with a copy of the log's /root-keys from its operator",
                ));
            }
            index.follow(&self.log.map_or_else(|| Anchors::own_log(deployment), Ok)?, keys);
        }
        index.refresh(&tls::with_system_roots(&self.anchors.roots(deployment)?)).await?;
        if let Some(path) = &self.index {
            index.save(path)?;
        }
        let row = |it: &&Listing| {
            [
                it.ans_name.to_string(),
                it.status.to_string(),
                it.name.clone(),
                list(
                    it.endpoints
                        .iter()
                        .map(|it| format!("{} {}", it.protocol.label(), it.agent_url)),
                ),
            ]
        };
        output.result(&index.search(&self.words, Timestamp::now()), |found| {
            table(
                ["ANS NAME", "STATUS", "NAME", "ENDPOINTS"],
                found.iter().map(row),
                "No agent matches.",
            )
        })
    }
}
