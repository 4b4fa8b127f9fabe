//! `scopegate audit`.

use scopegate_protocol::api::AuditEntry;

use super::all_pages;
use crate::{
    deployment::Deployment,
    failure::Result,
    output::{self, Output, or_dash, table},
};

pub(super) async fn run(deployment: &Deployment, output: Output) -> Result {
    let admin = deployment.admin().await?;
    let row = |it: &AuditEntry| {
        [
            output::time(it.at),
            it.key_name.to_string(),
            or_dash(it.address.as_ref()),
            it.action.clone(),
            it.details.to_string(),
        ]
    };
    output.result(&all_pages(async |after| admin.audit_trail(after).await).await?, |entries| {
        table(
            ["WHEN", "KEY", "FROM", "ACTION", "DETAILS"],
            entries.iter().map(row),
            "Nothing has been changed.",
        )
    })
}
