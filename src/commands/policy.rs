//! `scopegate policy`.

use std::path::PathBuf;

use scopegate_policies::toml_file::Diagnostic;
use serde::Serialize;

use crate::{
    deployment::{Deployment, POLICY},
    failure::Result,
    output::{Output, count},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Validate a policy, and warn of what is probably not meant. Needs no server
    Check {
        /// The policy file [default: the deployment's]
        file: Option<PathBuf>,
    },
}

impl Command {
    pub(crate) fn run(self, deployment: &Deployment, output: Output) -> Result {
        match self {
            Self::Check { file } => check(policy_path(file, deployment)?, output),
        }
    }
}

fn policy_path(given: Option<PathBuf>, deployment: &Deployment) -> Result<PathBuf> {
    Ok(match given {
        Some(path) => path,
        None => deployment
            .config()?
            .gateway
            .map_or_else(|| deployment.path(POLICY), |gateway| gateway.policy),
    })
}

fn check(file: PathBuf, output: Output) -> Result {
    #[derive(Serialize)]
    struct Checked<'a> {
        routes: Vec<&'a str>,
        upstreams: Vec<&'a str>,
        warnings: Vec<Diagnostic>,
    }

    let policy = scopegate_gateway::load_policy(&file)?;
    let checked = Checked {
        routes: policy.routes().iter().map(|route| route.name()).collect(),
        upstreams: policy.upstreams().iter().map(|upstream| upstream.name.as_str()).collect(),
        warnings: policy.warnings(),
    };
    output.result(&checked, |Checked { routes, upstreams, warnings }| {
        let file = file.display();
        let warnings: String =
            warnings.iter().map(|warning| format!("warning: {file}: {warning}\n")).collect();
        format!(
            "{warnings}{file} is valid: {}, {}",
            count(routes.len(), "route"),
            count(upstreams.len(), "upstream")
        )
    })
}
