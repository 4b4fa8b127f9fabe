//! A lasting way to call a control plane as the holder of a certificate.

use std::sync::Arc;

use scopegate_protocol::{AgentId, traffic::TrafficReport, trust::ConductReport};
use serde::de::IgnoredAny;
use tokio::sync::{Mutex, watch};

use crate::{ControlPlane, Endpoint, Error, Identity, RotatingIdentity};

/// It connects when it is first used, and again after a failure or a renewal.
#[derive(Debug)]
pub struct Link {
    endpoint: watch::Receiver<Endpoint>,
    identity: Arc<RotatingIdentity>,
    open: Mutex<Option<(Arc<Identity>, Arc<ControlPlane>)>>,
}

impl Link {
    /// A link to the latest `endpoint`, as `identity`.
    pub fn new(endpoint: watch::Receiver<Endpoint>, identity: Arc<RotatingIdentity>) -> Self {
        Self { endpoint, identity, open: Mutex::default() }
    }

    /// Makes a call that is safe to repeat. Calls may run at the same time.
    pub async fn call<T>(
        &self,
        call: impl AsyncFn(&ControlPlane) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let attempt = async || {
            let result = call(&*self.connection().await?).await;
            if result
                .as_ref()
                .is_err_and(|error| !matches!(error, Error::Refused { status: ..500, .. }))
            {
                self.open.lock().await.take();
            }
            result
        };
        match attempt().await {
            // The control plane has probably closed it since the last call.
            Err(Error::Http(_)) => attempt().await,
            result => result,
        }
    }

    async fn connection(&self) -> Result<Arc<ControlPlane>, Error> {
        let mut open = self.open.lock().await;
        let identity = self.identity.current();
        let endpoint = self.endpoint.borrow().clone();
        if let Some((made_with, connection)) = &*open
            && Arc::ptr_eq(made_with, &identity)
        {
            return Ok(connection.clone());
        }
        let connection = Arc::new(endpoint.connect_as(self.identity.clone()).await?);
        *open = Some((identity, connection.clone()));
        Ok(connection)
    }
}

impl ControlPlane {
    /// As a gateway, gets the Identity Document of each of `agents`, signed just now.
    #[doc(hidden)]
    pub async fn identity_documents(&self, agents: &[AgentId]) -> Result<Vec<String>, Error> {
        self.post("/v1/identity-documents", &agents).await
    }

    /// As a gateway, reports its decisions.
    #[doc(hidden)]
    pub async fn report_traffic(&self, report: &TrafficReport) -> Result<(), Error> {
        self.post::<IgnoredAny>("/v1/traffic", report).await.map(drop)
    }

    /// As a gateway, reports what agents have done.
    #[doc(hidden)]
    pub async fn report_conduct(&self, report: &ConductReport) -> Result<(), Error> {
        self.post::<IgnoredAny>("/v1/conduct", report).await.map(drop)
    }
}
