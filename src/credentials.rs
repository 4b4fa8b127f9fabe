//! An agent's directory: `key.pem`, `cert.pem` with its chain, and `ca.pem`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use scopegate_client::{
    Error,
    files::{self, Access, AtPath},
};
use scopegate_protocol::{Digest, api::Grant, cert::Csr, key::PrivateKey};

use crate::{
    deployment::CA,
    failure::{Failure, Result},
    output::shell_word,
};

pub(crate) const KEY: &str = "key.pem";
pub(crate) const CERT: &str = "cert.pem";

/// A directory that has been checked, so that no certificate is issued with nowhere to go.
pub(crate) struct Destination {
    dir: PathBuf,
}

impl Destination {
    /// Claims `dir` for a certificate under the root with the fingerprint `ca`.
    pub(crate) fn claim(dir: &Path, ca: Digest) -> Result<Self> {
        let holds_another_ca =
            || !files::read_certificates(&dir.join(CA)).is_ok_and(|all| Digest::of(&all[0]) == ca);
        if dir.join(CERT).exists() || (dir.join(CA).exists() && holds_another_ca()) {
            let dir = dir.display();
            return Err(Failure::usage(format!(
                "{dir} already holds a certificate; choose another directory with --out"
            )));
        }
        files::create_private_dir(dir)?;
        Ok(Self { dir: dir.to_owned() })
    }

    /// Gets a certificate from `issue` for a new key.
    pub(crate) async fn fill(
        &self,
        issue: impl AsyncFnOnce(String) -> Result<Grant, Error>,
    ) -> Result<Grant> {
        let path = self.dir.join(KEY);
        if path.exists() {
            return Err(Failure::usage(format!(
                "{} exists; choose another directory with --out",
                path.display()
            )));
        }
        self.fill_or_retry(issue).await
    }

    /// As [`Destination::fill`], but a key that an earlier attempt left here is used again. The
    /// key stays unless the answer is a refusal, because a lost reply may have spent a token on it.
    pub(crate) async fn fill_or_retry(
        &self,
        issue: impl AsyncFnOnce(String) -> Result<Grant, Error>,
    ) -> Result<Grant> {
        let path = self.dir.join(KEY);
        let is_new = !path.exists();
        if is_new {
            files::create(&path, PrivateKey::generate_p256()?.to_pem(), Access::Private)?;
        }
        let grant = issue(Csr::create(&files::read_key(&path)?)?).await;
        if is_new && matches!(grant, Err(Error::Refused { .. })) {
            fs::remove_file(&path).at(&path)?;
        }
        self.save(grant?)
    }

    /// Writes the certificate, for a key that is already here or is kept elsewhere.
    pub(crate) fn save(&self, grant: Grant) -> Result<Grant> {
        let issued = grant
            .issued
            .as_ref()
            .ok_or_else(|| Failure::failed("the control plane sent no certificate"))?;
        files::replace(&self.dir.join(CA), &issued.ca, Access::Public)?;
        files::create(&self.dir.join(CERT), &issued.certificate, Access::Public)?;
        Ok(grant)
    }
}

/// A curl command line that calls `url` as the agent in `dir`.
pub(crate) fn curl_line(dir: &Path, url: &str) -> String {
    let [ca, cert, key] = [CA, CERT, KEY].map(|name| shell_word(dir.join(name)));
    format!("curl --cacert {ca} --cert {cert} --key {key} {}", shell_word(url))
}
