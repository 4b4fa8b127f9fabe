//! The key directory: making a deployment's keys, and loading them.

use std::{path::Path, sync::Arc};

use rustls::pki_types::CertificateDer;
use scopegate_client::files::{self, Access, AtPath};
use scopegate_protocol::{
    BindingKey, Name, Period, PlatformKeys, Timestamp,
    ans::log::{LogKey, LogSigner},
    cert::{BACKDATE, Certificate, Purpose, Serial, StatusSigner, Subject, Template},
    key::{PrivateKey, Signer, VerifyingKey},
    log::{
        LogKeys,
        checkpoint::{KeyKind, NoteKey},
        sct::SctKey,
    },
    pem,
};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const FORMAT: u32 = 1;
const MANIFEST: &str = "manifest.json";
const BINDING_KEY: &str = "binding.key";
const ROOT_LIFE: Period = Period::days(20 * 365);
const INTERMEDIATE_LIFE: Period = Period::days(5 * 365);

#[derive(Serialize, Deserialize)]
struct Manifest {
    format: u32,
    /// Witnesses know the log by this name, so it stays as it is when the log's URL changes.
    log_origin: String,
}

/// The online keys. The root's key is not among them, so it can be kept offline.
pub(crate) struct Keyring {
    pub(crate) root: CertificateDer<'static>,
    pub(crate) intermediate: CertificateDer<'static>,
    /// The intermediate, parsed.
    pub(crate) issuer: Certificate,
    pub(crate) issuing_key: Box<dyn Signer>,
    pub(crate) governance_key: Box<dyn Signer>,
    pub(crate) feed_key: Box<dyn Signer>,
    pub(crate) log_key: Box<dyn Signer>,
    /// Apart from `log_key`, so that no head of one tree can pass for a head of the other.
    pub(crate) records_key: Box<dyn Signer>,
    pub(crate) records_note: NoteKey,
    pub(crate) sct_key: Box<dyn Signer>,
    pub(crate) ans_log_key: Box<dyn Signer>,
    /// Signs the RA's events.
    pub(crate) producer_key: Box<dyn Signer>,
    /// Signs the built-in monitor's findings.
    pub(crate) monitor_key: Arc<dyn Signer>,
    /// Signed when the root's key was at hand, and good for the intermediate's whole life.
    pub(crate) root_crl: Vec<u8>,
    pub(crate) binding_key: BindingKey,
    pub(crate) public: PlatformKeys,
}

impl Keyring {
    pub(crate) fn create(
        dir: &Path,
        organization: &Name,
        origin: &str,
        now: Timestamp,
    ) -> Result<Self> {
        files::create_private_dir(dir)?;
        let save_key = |name: &str, key: PrivateKey| -> Result<PrivateKey> {
            files::create(&dir.join(name), key.to_pem(), Access::Private)?;
            Ok(key)
        };
        let root_key = save_key("root.key", PrivateKey::generate_p256()?)?;
        let issuing_key = save_key("intermediate.key", PrivateKey::generate_p256()?)?;
        save_key("governance.key", PrivateKey::generate_ed25519()?)?;
        save_key("feed.key", PrivateKey::generate_ed25519()?)?;
        save_key("log.key", PrivateKey::generate_ed25519()?)?;
        save_key("records.key", PrivateKey::generate_ed25519()?)?;
        for name in ["sct.key", "ans-log.key", "ans-producer.key", "monitor.key"] {
            save_key(name, PrivateKey::generate_p256()?)?;
        }
        files::create(
            &dir.join(BINDING_KEY),
            serde_json::to_vec(&BindingKey::generate()).at(dir)?,
            Access::Private,
        )?;

        // Two deployments of one organisation must not share CA names, or a chain from one would
        // be reported as a bad signature by the other rather than as an unknown CA.
        let suffix = &Serial::random().to_string()[2..10];
        let authority = |role: &str, key: &PrivateKey, life: Period, depth| Template {
            serial: Serial::random(),
            subject: Subject {
                name: format!("Scopegate {role} CA {suffix}").parse().expect("it is short ASCII"),
                organization: organization.clone(),
                zone: None,
                email: None,
            },
            public_key: key.public_key().to_vec(),
            not_before: now - BACKDATE.duration(),
            not_after: now + life.duration(),
            extensions: Purpose::Authority(depth).extensions(),
        };
        let root = authority("Root", &root_key, ROOT_LIFE, 1).sign(None, &root_key)?;
        let issuer = &Certificate::parse(&root).map_err(Error::store)?;
        let intermediate = authority("Issuing", &issuing_key, INTERMEDIATE_LIFE, 0)
            .sign(Some(issuer), &root_key)?;
        let root_crl =
            StatusSigner { issuer, key: &root_key, now, life: INTERMEDIATE_LIFE.duration() }
                .crl(&[])?;
        files::create(&dir.join("root.crl"), root_crl, Access::Public)?;
        for (name, der) in [("root.pem", root), ("intermediate.pem", intermediate)] {
            files::create(&dir.join(name), pem::encode_certificates(&[der]), Access::Public)?;
        }
        let manifest =
            serde_json::to_vec_pretty(&Manifest { format: FORMAT, log_origin: origin.into() })
                .at(dir)?;
        files::create(&dir.join(MANIFEST), manifest, Access::Public)?;
        Self::load(dir)
    }

    pub(crate) fn ans_signer(&self, now: Timestamp) -> LogSigner<'_> {
        LogSigner { public: &self.public.ans, key: &*self.ans_log_key, now }
    }

    /// The RA's name in events. The root names it, so it lasts as long as the deployment.
    pub(crate) fn ra_id(&self) -> String {
        format!("ra-{:.12}", scopegate_protocol::Digest::of(&self.root))
    }

    pub(crate) fn load(dir: &Path) -> Result<Self> {
        let manifest: Manifest =
            files::read_versioned(&dir.join(MANIFEST), FORMAT, files::MAX_BYTES)?;
        let certificate =
            |name| files::read_certificates(&dir.join(name)).map(|mut all| all.swap_remove(0));
        let document_key = |name| -> Result<(Box<dyn Signer>, VerifyingKey)> {
            let path = dir.join(name);
            let key = files::read_key(&path)?;
            let public = VerifyingKey::of(&key).at(&path)?;
            Ok((Box::new(key), public))
        };

        let intermediate = certificate("intermediate.pem")?;
        let issuer = Certificate::parse(&intermediate).at(&dir.join("intermediate.pem"))?;
        let issuing_path = dir.join("intermediate.key");
        let issuing_key = files::read_key(&issuing_path)?;
        if issuing_key.public_key() != issuer.public_key {
            Err("this key does not belong to intermediate.pem").at(&issuing_path)?;
        }
        let (governance_key, governance) = document_key("governance.key")?;
        let (feed_key, feed) = document_key("feed.key")?;
        let (log_key, log) = document_key("log.key")?;
        let log = NoteKey::new(&manifest.log_origin, KeyKind::Log, log).at(&dir.join(MANIFEST))?;
        let (records_key, records) = document_key("records.key")?;
        let records_note = NoteKey::new(
            &format!("{}/records", manifest.log_origin.trim_end_matches("/agtp")),
            KeyKind::Log,
            records,
        )
        .at(&dir.join(MANIFEST))?;
        let sct_key = files::read_key(&dir.join("sct.key"))?;
        let sct = SctKey::of(&sct_key).at(&dir.join("sct.key"))?;
        let ans_log_key = files::read_key(&dir.join("ans-log.key"))?;
        let ans = LogKey {
            origin: format!("{}/ans", manifest.log_origin.trim_end_matches("/agtp")),
            public_key: ans_log_key.public_key().to_vec(),
        };
        Ok(Self {
            ans_log_key: Box::new(ans_log_key),
            producer_key: Box::new(files::read_key(&dir.join("ans-producer.key"))?),
            monitor_key: Arc::new(files::read_key(&dir.join("monitor.key"))?),
            root_crl: files::read(&dir.join("root.crl"), files::MAX_BYTES)?,
            root: certificate("root.pem")?,
            intermediate,
            issuer,
            issuing_key: Box::new(issuing_key),
            governance_key,
            feed_key,
            log_key,
            records_key,
            records_note,
            sct_key: Box::new(sct_key),
            // The parser's own error would quote the key.
            binding_key: serde_json::from_slice(&files::read(
                &dir.join(BINDING_KEY),
                files::MAX_BYTES,
            )?)
            .map_err(|_| "it is damaged")
            .at(&dir.join(BINDING_KEY))?,
            public: PlatformKeys {
                feed,
                ans,
                records,
                published: LogKeys { governance, log, sct },
            },
        })
    }
}
