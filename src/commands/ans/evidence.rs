//! `scopegate ans card`, `trust`, `sign` and `check`.

use std::path::{Path, PathBuf};

use scopegate_client::{
    AgentDir, WebUrl,
    dns::Dns,
    fetch::Fetcher,
    files::{self, Access, AtPath},
};
use scopegate_protocol::{
    Digest, Timestamp,
    ans::{
        card::{self, TrustCard},
        consent,
    },
    cert::Certificate,
    json, pem, text,
};
use serde_json::{Value, json};

use crate::{
    commands::{renew::IdentityDir, verify::Anchors},
    deployment::{CA, Deployment},
    failure::{Failure, Result},
    output::{self, Output, count, fields},
};

const MAX_CRL_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub(crate) struct Card {
    #[command(flatten)]
    identity: IdentityDir,
    /// Where to write it [default: trust-card.json in that directory]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Card {
    pub(crate) async fn run(self, output: Output) -> Result {
        let (dir, mut registered) = super::registered(&self.identity.path)?;
        let (identity, roots) =
            (dir.identity()?, files::read_certificates(&self.identity.path.join(AgentDir::CA))?);
        let receipt =
            fetch(&format!("{}/receipt", registered.badge_url), &roots, files::MAX_BYTES).await?;
        let content = registered
            .content
            .as_object_mut()
            .ok_or_else(|| Failure::usage("the content in ans.json must be an object"))?;
        content.insert("ansName".into(), json!(registered.ans_name));
        let path = self.out.unwrap_or(self.identity.path.join("trust-card.json"));
        files::replace(
            &path,
            TrustCard::sign(&registered.content, &identity.chain()[0], receipt, identity.key())?,
            Access::Public,
        )?;
        let url = format!("https://{}{}", registered.ans_name.host, card::PATH);
        output.result(&json!({ "file": path, "url": url }), |_| {
            format!(
                "Wrote {}. Serve it at {url}, and make it again after each renewal.",
                path.display()
            )
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Trust {
    /// The PEM file to add it to. What is there stays
    bundle: PathBuf,
    /// The RA's log, such as https://ans.example.com:8445 [default: take the deployment's own root]
    #[arg(long, value_name = "URL")]
    from: Option<WebUrl>,
    /// The root's SHA-256, from its operator. With it, the URL may be http and its server unknown
    #[arg(long, value_name = "HEX", requires = "from")]
    fingerprint: Option<Digest>,
}

impl Trust {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        let mut roots = match self.from.as_ref().map(ToString::to_string) {
            None => files::read_certificates(&deployment.path(CA))?,
            Some(url) if url.starts_with("http:") && self.fingerprint.is_none() => {
                return Err(Failure::usage("a root that comes over http needs --fingerprint"));
            }
            Some(url) => {
                // A private CA's own server cannot be verified before its root is trusted.
                let url = if self.fingerprint.is_some() {
                    url.replacen("https:", "http:", 1)
                } else {
                    url
                };
                let body = fetch(&format!("{url}/ca/roots"), &[], files::MAX_BYTES).await?;
                pem::certificates(&String::from_utf8_lossy(&body)).map_err(Failure::failed)?
            }
        };
        roots.retain(|der| {
            self.fingerprint.is_none_or(|it| it == Digest::of(der))
                && Certificate::parse(der).is_ok_and(|it| it.is_authority())
        });
        if roots.is_empty() {
            return Err(Failure::failed("it has no such CA certificate; nothing was added"));
        }
        // A system's bundle is often a link, which must stay one.
        let path = self.bundle.canonicalize().unwrap_or(self.bundle);
        let before = match files::read_text(&path, 16 * files::MAX_BYTES) {
            Err(error) if error.is_not_found() => String::new(),
            read => read?,
        };
        let known = if before.trim().is_empty() {
            Vec::new()
        } else {
            pem::certificates(&before).at(&path)?
        };
        roots.retain(|root| !known.contains(root));
        if !roots.is_empty() {
            let access =
                if before.contains("PRIVATE KEY") { Access::Private } else { Access::Public };
            files::replace(
                &path,
                format!("{}\n{}", before.trim_end(), pem::encode_certificates(&roots)).trim_start(),
                access,
            )?;
        }
        let added: Vec<_> = roots.iter().map(|der| Digest::of(der)).collect();
        output.result(&json!({ "added": added }), |_| {
            format!(
                "Added {} to {}. {}",
                count(added.len(), "root"),
                path.display(),
                output::list(&added)
            )
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// A JSON file. Its layout and the order of its members do not matter
    payload: PathBuf,
    #[command(flatten)]
    identity: IdentityDir,
}

impl Sign {
    pub(crate) fn run(self, output: Output) -> Result {
        let identity = super::registered(&self.identity.path)?.0.identity()?;
        let signature = consent::sign(
            &payload(&self.payload)?,
            identity.chain(),
            &identity.leaf().issuer,
            identity.key(),
            Timestamp::now(),
        )?;
        output.result(&json!({ "signature": signature }), |_| signature.clone())
    }
}

#[derive(clap::Args)]
pub(crate) struct Check {
    /// The JSON file that was signed
    payload: PathBuf,
    /// A file with the signature
    signature: PathBuf,
    /// The CAs whose Identity Certificates count [default: the deployment's ca.pem]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The issuer's CRL, such as http://ans.example.com:8445/ca/crl [default: the deployment's, without --ca]
    #[arg(long, value_name = "URL")]
    crl: Option<String>,
}

impl Check {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        let own_crl = || {
            Some(format!(
                "{}/ca/crl",
                Anchors::own_log(deployment).ok().filter(|_| self.ca.is_none())?
            ))
        };
        let roots = files::read_certificates(self.ca.as_ref().unwrap_or(&deployment.path(CA)))?;
        let (payload, signature) =
            (payload(&self.payload)?, files::read_text(&self.signature, files::MAX_BYTES)?);
        let crl = match self.crl.clone().or_else(own_crl) {
            Some(url) => Some(fetch(&url, &roots, MAX_CRL_BYTES).await?),
            None => None,
        };
        let consent =
            consent::verify(&payload, &signature, &roots, crl.as_deref(), Timestamp::now())
                .map_err(|why| Failure::failed(format!("the signature is refused: {why}")))?;
        output.result(&consent, |it| {
            fields([
                ("signed by", it.ans_name.to_string()),
                ("serial", it.serial.to_string()),
                ("at", format!("{}, by its own account", output::time(it.signed_at))),
                (
                    "revocation",
                    if it.is_revocation_checked {
                        "not revoked"
                    } else {
                        "not checked; pass --crl"
                    }
                    .into(),
                ),
            ])
        })
    }
}

fn payload(path: &Path) -> Result<Value> {
    Ok(json::strict(files::read_text(path, files::MAX_BYTES)?.as_bytes()).at(path)?)
}

async fn fetch(
    url: &str,
    roots: &[rustls::pki_types::CertificateDer<'static>],
    limit: usize,
) -> Result<Vec<u8>> {
    let body = Fetcher::unguarded(Dns::new(&[], None)?, roots).body(url, limit).await;
    body.map(Vec::from)
        .map_err(|why| Failure::failed(format!("cannot fetch {}: {why}", text::excerpt(url))))
}
