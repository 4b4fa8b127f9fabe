//! `scopegate record`.

mod custody;
mod files;
mod timeline;

use crate::{deployment::Deployment, failure::Result, output::Output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Convert a log of Claude Code, Codex, Gemini CLI, OpenCode or Cursor: one record a session, a
    /// line each. Needs no server
    Import(files::Import),
    /// Sign a record. Needs no server
    Sign(files::Sign),
    /// Verify a bundle or a signed record. Needs no server
    Verify(files::Verify),
    /// Print a record, a bundle or a kept session as a timeline
    Show(timeline::Args),
    #[command(flatten)]
    Kept(custody::Command),
}

impl Command {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        match self {
            Self::Import(args) => args.run(output),
            Self::Sign(args) => args.run(output),
            Self::Verify(args) => args.run(deployment, output),
            Self::Show(args) => args.run(deployment, output).await,
            Self::Kept(command) => command.run(&deployment.admin().await?, output).await,
        }
    }
}
