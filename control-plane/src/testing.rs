//! A deployment for unit tests, whose operations run at whatever time the test says.

use std::time::Duration;

use scopegate_protocol::{
    Secret, Timestamp,
    ans::Uuid,
    api::{Agent, ApiKey, Grant, NewCertificate},
    cert::{Certificate, Csr},
    feed::{Change, Position},
    key::PrivateKey,
    pem,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    access,
    ans::{
        producers, providers,
        registrations::{self, CertificateKind, OrderStatus, StoredRegistration},
    },
    enrolment::agents,
    error::{Error, Result},
    feed,
    platform::Platform,
    ra, registry, store,
    transaction::Transaction,
};

pub(crate) const DAY: u64 = 86_400;

pub(crate) struct Fixture {
    pub(crate) platform: Platform,
    start: Timestamp,
    pub(crate) admin: ApiKey,
    _dir: TempDir,
}

impl Fixture {
    pub(crate) async fn new() -> Self {
        Self::with(json!({})).await
    }

    /// With `settings` added to `[control_plane]`.
    pub(crate) async fn with(mut settings: Value) -> Self {
        let required = json!({
            "listen": "127.0.0.1:1",
            "url": "https://localhost:1",
            "hosts": ["localhost"],
            "organization": "Test",
            "log": { "listen": "127.0.0.1:2", "url": "https://localhost:2" },
        });
        settings.as_object_mut().unwrap().extend(required.as_object().unwrap().clone());
        let (dir, _) = store::tests::vacant().await;
        let platform =
            Platform::create(dir.path(), read(settings), registry::genesis::finalise_new_agents)
                .await
                .unwrap();
        let admin = platform.transact(|tx| {
            producers::add_own(tx)?;
            access::create(tx, read(json!({ "name": "admin", "role": "admin" })))
        });
        let admin = admin.await.unwrap().details;
        Self { platform, start: Timestamp::now().whole_second(), admin, _dir: dir }
    }

    /// Commits `operation` as if `seconds` had passed since the deployment was made.
    pub(crate) async fn at<T: Send + 'static>(
        &self,
        seconds: u64,
        operation: impl FnOnce(&Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let now = self.start + Duration::from_secs(seconds);
        self.platform.transact(move |tx| operation(&Transaction { now, ..*tx })).await
    }

    /// Registers an agent with the scopes `a:read` and `a:write`, and with no certificate.
    pub(crate) async fn agent(&self, name: &str) -> Agent {
        let new = read(json!({ "name": name, "owner": "alice", "scopes": ["a:read", "a:write"] }));
        self.at(0, |tx| registry::create(tx, new, &Default::default(), None)).await.unwrap()
    }

    /// The agent as it is now stored.
    pub(crate) async fn reload(&self, agent: &Agent) -> Agent {
        let agent_id = agent.agent_id;
        self.at(0, move |tx| registry::by_id(tx.sql, agent_id)).await.unwrap().unwrap()
    }

    /// Issues a certificate for `csr` on `terms`, or a token if there is no `csr`.
    pub(crate) async fn grant(
        &self,
        seconds: u64,
        agent: &Agent,
        terms: Value,
        csr: Option<Csr>,
    ) -> Result<Grant> {
        let (admin, agent) = (self.admin.clone(), self.reload(agent).await);
        let terms: NewCertificate = read(terms);
        self.at(seconds, move |tx| agents::grant(tx, &admin, &agent, terms, csr.as_ref())).await
    }

    /// Issues a certificate for a new key.
    pub(crate) async fn issue(&self, agent: &Agent, terms: Value) -> Certificate {
        leaf(self.grant(0, agent, terms, Some(new_csr())).await.unwrap())
    }

    /// Registers a version of `pay.corp.test` in an internal zone, with certificates of `kinds`.
    pub(crate) async fn register(
        &self,
        version: &str,
        kinds: &'static [CertificateKind],
    ) -> StoredRegistration {
        let request = read(json!({
            "agentDisplayName": "Pay",
            "agentHost": "pay.corp.test",
            "version": version,
            "endpoints": [{ "agentUrl": "https://pay.corp.test/mcp", "protocol": "MCP" }],
            "identityCsrPEM": "",
        }));
        let register = self.at(0, move |tx| {
            let provider_id = providers::named(tx, &tx.config.organization)?;
            certify(tx, StoredRegistration::draft(provider_id, request, true, tx.now), kinds)
        });
        register.await.unwrap()
    }

    /// Gives a registration another Identity Certificate.
    pub(crate) async fn renew_registration(
        &self,
        record: StoredRegistration,
    ) -> StoredRegistration {
        self.at(1, |tx| certify(tx, record, &[CertificateKind::Identity])).await.unwrap()
    }

    pub(crate) async fn registration(&self, id: Uuid) -> StoredRegistration {
        self.at(0, move |tx| registrations::load(tx.sql, id)).await.unwrap()
    }

    /// Commits `operation`, and returns what it put in the feed.
    pub(crate) async fn changes_of<T>(
        &self,
        seconds: u64,
        operation: impl FnOnce(&Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Vec<Change> {
        let observe = self.at(seconds, |tx| {
            let before: Position = feed::head(tx.sql)?;
            operation(tx)?;
            feed::after(tx.sql, before, 1000)
        });
        observe.await.unwrap().into_iter().filter_map(|(_, change)| change).collect()
    }
}

fn certify(
    tx: &Transaction<'_>,
    mut record: StoredRegistration,
    kinds: &[CertificateKind],
) -> Result<StoredRegistration> {
    for &kind in kinds {
        let csr = pem::encode("CERTIFICATE REQUEST", new_csr().der());
        record.order(kind, OrderStatus::Requested(csr), tx.now)?;
    }
    ra::issuance::fulfil(tx, &mut record, None).map(|()| record)
}

pub(crate) fn read<T: DeserializeOwned>(json: Value) -> T {
    serde_json::from_value(json).unwrap()
}

pub(crate) fn new_csr() -> Csr {
    csr_of(&PrivateKey::generate_p256().unwrap())
}

pub(crate) fn csr_of(key: &PrivateKey) -> Csr {
    Csr::verify(&Csr::create(key).unwrap()).unwrap()
}

/// The certificate that was issued.
pub(crate) fn leaf(grant: Grant) -> Certificate {
    Certificate::parse(&pem::certificates(&grant.issued.unwrap().certificate).unwrap()[0]).unwrap()
}

/// The secret of the token that was issued.
pub(crate) fn token(grant: Grant) -> Secret {
    grant.invitation.unwrap().token.expose().parse::<scopegate_protocol::Token>().unwrap().secret
}

/// The code of a conflict, or the kind of another outcome.
pub(crate) fn code<T>(outcome: Result<T>) -> &'static str {
    match outcome {
        Ok(_) => "ok",
        Err(Error::Conflict { code, .. }) => code,
        Err(Error::Unauthenticated(_)) => "unauthenticated",
        Err(Error::Forbidden(_)) => "forbidden",
        Err(Error::Invalid(_)) => "invalid",
        Err(Error::Gone(_)) => "gone",
        Err(other) => panic!("{other}"),
    }
}
