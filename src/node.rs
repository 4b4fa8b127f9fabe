//! The roles that one process runs.

use std::{io::Write, sync::Arc};

use scopegate_client::Endpoint;
use scopegate_control_plane::ControlPlane;
use scopegate_gateway::{Enrolment, Gateway};
use scopegate_protocol::{Timestamp, Token};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    deployment::{ADMIN_KEY, CONTROL_PLANE, Config, Deployment, GATEWAY},
    failure::Result,
    operations::{self, Subject},
    plain_http,
};

pub(crate) struct Node {
    gateway: Option<Gateway>,
    control_plane: Option<ControlPlane>,
    _operations: Option<AbortOnDropHandle<()>>,
}

impl Node {
    /// Starts each role that `config` has a table for. The gateway's decision log goes to `log`.
    pub(crate) async fn start(
        deployment: &Deployment,
        config: Config,
        log: Box<dyn Write + Send>,
    ) -> Result<Arc<Self>> {
        let subject = Subject::default();
        let mut node = Self { gateway: None, control_plane: None, _operations: None };
        if let Some(operations) = &config.operations {
            let listener =
                operations.bind(config.gateway.is_none() || config.control_plane.is_none()).await?;
            if let Ok(address) = listener.local_addr() {
                tracing::info!("health and metrics are at http://{address}");
            }
            node._operations = Some(AbortOnDropHandle::new(tokio::spawn(plain_http::serve(
                listener,
                operations::routes(subject.clone()),
            ))));
        }
        if let Some(config) = config.control_plane {
            let control_plane =
                ControlPlane::start(&deployment.path(CONTROL_PLANE), config, &subject.metrics)
                    .await?;
            tracing::info!("the control plane is listening on {}", control_plane.address());
            tracing::info!("the transparency log is listening on {}", control_plane.log_address());
            node.control_plane = Some(control_plane);
        }
        if let Some(config) = config.gateway {
            if let Err(failure) = enrol_again_if_expired(deployment).await {
                tracing::warn!("the gateway cannot enrol again by itself: {failure}");
            }
            let gateway =
                Gateway::start(&deployment.path(GATEWAY), config, &subject.metrics, log).await?;
            tracing::info!("the gateway is listening on {}", gateway.address());
            node.gateway = Some(gateway);
        }
        let node = Arc::new(node);
        subject.node.get_or_init(|| Arc::downgrade(&node));
        Ok(node)
    }

    pub(crate) async fn readiness(&self) -> Result<(), String> {
        if let Some(control_plane) = &self.control_plane {
            control_plane
                .readiness()
                .await
                .map_err(|why| format!("the control plane is not ready: {why}"))?;
        }
        if let Some(gateway) = &self.gateway {
            gateway.readiness().map_err(|why| format!("the gateway is not ready: {why}"))?;
        }
        Ok(())
    }

    pub(crate) async fn stop(&self) {
        if let Some(gateway) = &self.gateway {
            gateway.stop().await;
        }
        if let Some(control_plane) = &self.control_plane {
            control_plane.prepare_to_stop().await;
        }
    }
}

/// A gateway that shares its directory with an admin key need not wait for a person.
async fn enrol_again_if_expired(deployment: &Deployment) -> Result {
    let dir = deployment.path(GATEWAY);
    if let Ok((name, not_after)) = scopegate_gateway::enrolled(&dir)
        && not_after <= Timestamp::now()
        && deployment.path(ADMIN_KEY).exists()
    {
        let token: Token =
            deployment.admin().await?.gateway_token(&name).await?.token.expose().parse()?;
        enrol_gateway(&deployment.endpoint()?, token, deployment).await?;
        tracing::info!("the gateway's certificate had expired, so it has enrolled again");
    }
    Ok(())
}

/// Spends `token`, and saves what it yields in the deployment's gateway directory.
pub(crate) async fn enrol_gateway(
    endpoint: &Endpoint,
    token: Token,
    deployment: &Deployment,
) -> Result<scopegate_protocol::api::GatewayEnrolment> {
    let (dir, enrolment) = (deployment.path(GATEWAY), Enrolment::begin()?);
    let expected = scopegate_gateway::enrolled(&dir).ok().map(|(name, _)| name);
    let control_plane = endpoint.connect_with_secret(token.secret).await?;
    let granted = control_plane.enroll_gateway(expected.as_ref(), enrolment.proof()).await?;
    enrolment.finish(&dir, &granted)?;
    Ok(granted)
}
