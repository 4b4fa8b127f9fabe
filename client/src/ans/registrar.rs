//! The RA's routes. Replies are left as JSON, in the shapes that the manual gives.

use http::Method;
use scopegate_protocol::{
    Name,
    ans::{
        AnsName, Uuid,
        integrity::{Monitor, Observation, Published},
        registration::{Registration, Revocation},
    },
    api::{Page, ProducerKey, ProducerKeyRecord, Provider},
};
use serde_json::{Value, json};

use crate::{ControlPlane, Error, control_plane::escape};

impl ControlPlane {
    /// Starts a registration.
    pub async fn ans_register(&self, request: &Registration) -> Result<Value, Error> {
        self.post("/v1/agents/register", request).await
    }

    /// Reads a registration, or with `part` such as `/certificates/identity`, a part of it.
    pub async fn ans_get(&self, id: Uuid, part: &str) -> Result<Value, Error> {
        self.get(&format!("/v1/agents/{id}{part}")).await
    }

    /// Takes a step, such as `verify-acme`, `verify-dns`, `deprecate` or `certificates/identity`.
    pub async fn ans_step(&self, id: Uuid, step: &str, body: &Value) -> Result<Value, Error> {
        self.post(&format!("/v1/agents/{id}/{step}"), body).await
    }

    /// Revokes a registration, or cancels one that is pending.
    pub async fn ans_revoke(&self, id: Uuid, request: &Revocation) -> Result<Value, Error> {
        self.post(&format!("/v1/agents/{id}/revoke"), request).await
    }

    /// The id of the live registration with this name.
    pub async fn ans_resolve(&self, name: &AnsName) -> Result<Uuid, Error> {
        let mut found: Value = self
            .post(
                "/v1/agents/resolution",
                &json!({ "agentHost": name.host, "version": name.version }),
            )
            .await?;
        serde_json::from_value(found["agentId"].take()).map_err(Error::bad_reply)
    }

    /// A page of the active registrations.
    pub async fn ans_search(&self, offset: usize) -> Result<Value, Error> {
        self.get(&format!("/v1/agents?limit=100&offset={offset}")).await
    }

    /// Has the RA run every integrity check of a registration now.
    pub async fn check_integrity(&self, id: Uuid) -> Result<Vec<Observation>, Error> {
        self.post(&format!("/v1/agents/{id}/check"), &()).await
    }

    /// Lets a monitor's findings count.
    pub async fn add_monitor(&self, monitor: &Monitor) -> Result<Monitor, Error> {
        self.post("/v1/monitors", monitor).await
    }

    /// Lists the monitors.
    pub async fn monitors(&self) -> Result<Vec<Monitor>, Error> {
        self.get("/v1/monitors").await
    }

    /// Stops a monitor's findings from counting.
    pub async fn remove_monitor(&self, name: &Name) -> Result<Monitor, Error> {
        self.call(Method::DELETE, &format!("/v1/monitors/{}", escape(name.as_str())), Vec::new())
            .await
    }

    /// Lists findings, or one agent's, starting `after` the end of an earlier page, or 0.
    pub async fn findings(
        &self,
        agent: Option<&str>,
        after: u64,
    ) -> Result<Page<Published>, Error> {
        let filter = agent.map(|agent| format!("&agent={}", escape(agent))).unwrap_or_default();
        self.get(&format!("/v1/findings?after={after}{filter}")).await
    }

    /// Lists providers, starting `after` the end of an earlier page, or 0.
    pub async fn providers(&self, after: u64) -> Result<Page<Provider>, Error> {
        self.get(&format!("/v1/providers?after={after}")).await
    }

    /// Changes a provider's name, and not its ProviderID.
    pub async fn rename_provider(&self, provider: &str, name: &Name) -> Result<Provider, Error> {
        self.call(
            Method::PATCH,
            &format!("/v1/providers/{}", escape(provider)),
            json!({ "name": name }).to_string().into(),
        )
        .await
    }

    /// Lets another RA's key submit events to the log.
    pub async fn add_producer_key(&self, key: &ProducerKey) -> Result<ProducerKeyRecord, Error> {
        self.post("/v1/producer-keys", key).await
    }

    /// Lists those keys, starting `after` the end of an earlier page, or 0.
    pub async fn producer_keys(&self, after: u64) -> Result<Page<ProducerKeyRecord>, Error> {
        self.get(&format!("/v1/producer-keys?after={after}")).await
    }

    /// Revokes one, and with it all that it has signed.
    pub async fn revoke_producer_key(&self, key_id: &str) -> Result<ProducerKeyRecord, Error> {
        self.post(&format!("/v1/producer-keys/{}/revoke", escape(key_id)), &()).await
    }
}
