//! `scopegate record import`, `sign` and `verify`.

use std::path::PathBuf;

use scopegate_os::{
    files,
    files::{Access, AtPath},
};
use scopegate_protocol::{
    Digest, Timestamp,
    key::Signer,
    text,
    vac::{
        self, Encoding, Envelope, Record, RecordError, Signing,
        bundle::{self, Cover, Verified},
        custody::Segment,
        import::Log,
    },
};
use serde_json::json;

use crate::{
    commands::read_public_key,
    deployment::{CA, Deployment, RECORDS_KEY},
    failure::{Failure, Result},
    output::{Output, count, fields, list, or_dash},
};

/// The records have an event for every malformed line, so the rest are only counted.
const MALFORMED_SHOWN: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Import {
    /// The log. Its format is recognised by its content
    file: PathBuf,
}

impl Import {
    pub(crate) fn run(self, output: Output) -> Result {
        let mut log = Log::default();
        files::read_into(&self.file, vac::MAX_BYTES, &mut log)?;
        let imported = log.convert().at(&self.file)?;
        for piece in imported.json_lines() {
            output.raw(piece)?;
        }
        for notice in &imported.notices {
            output.note(text::printable(&format!("{}: {notice}", self.file.display())));
        }
        for fault in imported.malformed.iter().take(MALFORMED_SHOWN) {
            output.note(text::printable(&format!(
                "{}: line {}: {}",
                self.file.display(),
                fault.line,
                fault.reason
            )));
        }
        match imported.malformed.len() {
            0 => Ok(()),
            lines => Err(Failure::after_result(format!(
                "{} could not be read; the records have all the rest, and an event for each",
                count(lines, "line")
            ))),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// One record, as JSON or CBOR
    file: PathBuf,
    /// A PEM private key: Ed25519, P-256, P-384 or RSA
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where to write the COSE_Sign1 [default: FILE.cose]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Leave the record out of it
    #[arg(long)]
    detached: bool,
    /// Sign a JSON record as CBOR
    #[arg(long)]
    cbor: bool,
    /// Who is signing [default: the key's hash]
    #[arg(long)]
    issuer: Option<String>,
}

impl Sign {
    pub(crate) fn run(self, output: Output) -> Result {
        let (bytes, key) = (files::read(&self.file, vac::MAX_BYTES)?, files::read_key(&self.key)?);
        let record = Record::read(&bytes)
            .at(&self.file)
            .map_err(|error| Failure::from(error).hint("the file must hold exactly one record"))?;
        let payload = match Encoding::of(&bytes) {
            Encoding::Cbor => bytes,
            Encoding::Json => {
                record.to_bytes(if self.cbor { Encoding::Cbor } else { Encoding::Json })
            }
        };
        let hash = Digest::of(&payload);
        let issuer = self.issuer.unwrap_or(format!("sha256:{}", Digest::of(key.public_key())));
        let signed = Signing {
            key: &key,
            chain: &[],
            issuer: &issuer,
            is_detached: self.detached,
            now: Timestamp::now(),
        }
        .sign(payload, &record.json()["session"])?;
        let path = self.out.unwrap_or(self.file.with_added_extension("cose"));
        files::create(&path, signed, Access::Private)?;
        output.result(&json!({ "file": path, "content_hash": hash }), |_| {
            format!("Wrote {}.", path.display())
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// A bundle, a COSE_Sign1 with its record, or a record whose signature is detached
    file: PathBuf,
    /// That detached signature
    #[arg(long, value_name = "FILE")]
    signature: Option<PathBuf>,
    /// The signer's PEM public key or, for a bundle, the log's [default: the deployment's
    /// records-key.pem]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// For a bundle, the CA of its gateway [default: the deployment's ca.pem]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Verify {
    pub(crate) fn run(self, deployment: &Deployment, output: Output) -> Result {
        let bytes = files::read(&self.file, vac::MAX_BYTES)?;
        if let Some((cover, segments)) = read_bundle(&bytes)? {
            return output.result(
                &verify_bundle(&cover, &segments, &self.key, &self.ca, deployment, drop)?,
                describe,
            );
        }
        let path = self.key.ok_or_else(|| {
            Failure::usage("it is not a bundle, so pass its signer's public key as --key")
        })?;
        let key = read_public_key(&path)?;
        let verified = match &self.signature {
            Some(path) => Envelope::read(&files::read(path, vac::MAX_BYTES)?)
                .and_then(|it| it.verify(&key, Some(&bytes))),
            None if Envelope::is_one(&bytes) => {
                Envelope::read(&bytes).and_then(|it| it.verify(&key, None))
            }
            None => {
                return Err(Failure::failed(
                    "it is not signed; if its signature is detached, pass that as --signature",
                ));
            }
        };
        let (record, hash) = verified.map_err(refused)?;
        let (agent, entries) = (&record.json()["session"]["agent-meta"], record.entries().count());
        let facts = json!({
            "session_id": record.session_id(),
            "agent": agent,
            "entries": entries,
            "content_hash": hash,
        });
        output.result(&facts, |_| {
            fields([
                ("verified", format!("the signature holds; entries: {entries}")),
                ("session", record.session_id().into()),
                (
                    "model",
                    list(["model-provider", "model-id"].map(|name| or_dash(agent[name].as_str()))),
                ),
                ("sha-256", hash.to_string()),
            ])
        })
    }
}

pub(super) fn refused(why: RecordError) -> Failure {
    Failure::failed(format!("not verified: {why}"))
}

/// `None` if it is not one.
pub(super) fn read_bundle(bytes: &[u8]) -> Result<Option<(Cover, Vec<Segment>)>> {
    let read = || {
        bundle::read(
            &text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned()),
        )
    };
    bundle::is_one(bytes).then(read).transpose().map_err(refused)
}

/// The keys never come from the bundle itself.
pub(super) fn verify_bundle(
    cover: &Cover,
    segments: &[Segment],
    key: &Option<PathBuf>,
    ca: &Option<PathBuf>,
    deployment: &Deployment,
    visit: impl FnMut(Record),
) -> Result<Verified> {
    let (key, ca) = deployment
        .given_or_own(key, RECORDS_KEY)
        .zip(deployment.given_or_own(ca, CA))
        .ok_or_else(|| {
            Failure::usage(
                "pass copies of the deployment's records-key.pem and ca.pem, as --key and --ca",
            )
        })?;
    bundle::verify(
        cover,
        segments,
        &files::read_certificates(&ca)?,
        &files::read_text(&key, files::MAX_BYTES)?.parse().at(&key)?,
        visit,
    )
    .map_err(refused)
}

fn describe(verified: &Verified) -> String {
    let origin = verified.origin.as_ref();
    let erased = Some(list(&verified.erased)).filter(|it| !it.is_empty());
    fields([
        (
            "verified",
            format!("{}, signed, chained and logged", count(verified.segments as usize, "segment")),
        ),
        ("session", verified.session_id.to_string()),
        ("gateway", or_dash(origin.map(|it| &it.gateway))),
        ("agent id", or_dash(origin.map(|it| it.agent_id))),
        ("serial", or_dash(origin.map(|it| it.certificate_serial))),
        ("entries", format!("{}, and {} lost to a full spool", verified.entries, verified.lost)),
        ("erased segments", or_dash(erased)),
        (
            "ending",
            verified.ending.clone().unwrap_or(
                "none: it was still open when exported, or its last segment is erased".into(),
            ),
        ),
    ])
}
