//! `scopegate console`.

use crate::{
    deployment::Deployment,
    failure::Result,
    output::{self, Output},
};

pub(super) async fn run(deployment: &Deployment, output: Output) -> Result {
    let link = deployment.admin().await?.console_link().await?;
    output.note(format_args!(
        "This works once, until {}, and gives all that your API key may do. \
         A browser that does not trust ca.pem will warn of the certificate.",
        output::time(link.expires_at),
    ));
    output.result(&link, |link| link.url.expose().to_owned())
}
