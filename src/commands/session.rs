//! `scopegate session`.

use scopegate_gateway::SessionInfo;

use crate::{
    control::{self, Request, Selection},
    deployment::{Deployment, GATEWAY},
    failure::{Failure, Result},
    output::{self, Output, count, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the open connections of the gateway that runs from this directory
    List {
        /// Only this agent's, by name or Agent-ID
        #[arg(long)]
        agent: Option<String>,
    },
    /// Close connections. The agent can connect again unless it is suspended or revoked
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Kill {
        /// A session's number, from `session list`
        #[arg(group = "which")]
        id: Option<u64>,

        /// Every session of this agent, by name or Agent-ID
        #[arg(long, group = "which")]
        agent: Option<String>,
    },
}

impl Command {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        let dir = deployment.path(GATEWAY);
        match self {
            Self::List { agent } => {
                let sessions =
                    control::sessions(&dir, &Request::List(Selection { id: None, agent })).await?;
                output.result(&sessions, |sessions| describe(sessions))
            }
            Self::Kill { id, agent } => {
                let killed =
                    control::sessions(&dir, &Request::Kill(Selection { id, agent })).await?;
                if killed.is_empty() {
                    return Err(Failure::failed(
                        "no open session matches; see `scopegate session list`",
                    ));
                }
                output.result(&killed, |killed| {
                    format!("{}Closed {}.", describe(killed), count(killed.len(), "session"))
                })
            }
        }
    }
}

fn describe(sessions: &[SessionInfo]) -> String {
    let row = |session: &SessionInfo| {
        [
            session.id.to_string(),
            session.name.clone(),
            session.serial.to_string(),
            session.peer.to_string(),
            session.protocol.to_string(),
            output::time(session.since),
        ]
    };
    table(
        ["ID", "AGENT", "SERIAL", "FROM", "PROTOCOL", "SINCE"],
        sessions.iter().map(row),
        "No open sessions.",
    )
}
