//! `scopegate call`.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use scopegate_client::{Body, Connection, HttpsUrl, Identity, RotatingIdentity, files, tls};
use scopegate_policies::header;
use scopegate_protocol::{Period, Timestamp, Zone, text};
use serde_json::json;

use super::cert::Scopes;
use crate::{
    credentials::{CERT, KEY},
    deployment::CA,
    failure::{Failure, Result},
    output::Output,
};

/// The longest body that is held in memory: a request's, or a response's under `--json`.
const MAX_BODY_BYTES: usize = 64 * 1024 * 1024;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Such as https://localhost:8443/ledger
    url: String,

    /// The directory with the agent's cert.pem, key.pem and ca.pem
    #[arg(long, value_name = "DIR", env = "SCOPEGATE_IDENTITY", default_value = ".")]
    identity: PathBuf,

    /// The certificate chain, instead of the directory's
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,

    /// The private key, instead of the directory's
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,

    /// The CAs to trust, instead of the directory's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,

    /// The method [default: GET, or POST with --data]
    #[arg(short = 'X', long)]
    method: Option<Method>,

    /// A header, as 'Name: value'. May be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    headers: Vec<String>,

    /// The body, or @FILE to read it from a file
    #[arg(short, long)]
    data: Option<String>,

    #[command(flatten)]
    scopes: Scopes,

    /// The zone that the request is meant for
    #[arg(long, value_name = "Z")]
    zone: Option<Zone>,

    /// Print the response's status and headers before its body
    #[arg(short, long)]
    include: bool,

    /// How long to wait for the response to begin
    #[arg(long, default_value = "90s")]
    timeout: Period,
}

impl Args {
    pub(crate) async fn run(self, output: Output) -> Result {
        let (server, target) = HttpsUrl::split(&self.url)?;
        let file = |given: &Option<PathBuf>, name| {
            given.clone().unwrap_or_else(|| self.identity.join(name))
        };
        let connection =
            connect(&server, &file(&self.cert, CERT), &file(&self.key, KEY), &file(&self.ca, CA));
        let (include, timeout) = (self.include, self.timeout.duration());
        let (connection, request) = (connection.await?, self.request(&target)?);

        let response = send(&connection, request, timeout).await?;
        let status = response.status();
        if output.is_json() {
            print_json(response, output).await
        } else {
            print_raw(response, include, output).await
        }?;
        // AGTP's 262 is a refusal.
        if status.is_success() && status != 262 {
            return Ok(());
        }
        Err(Failure::after_result(format!("the request was answered with {}", describe(status))))
    }

    fn request(self, target: &str) -> Result<Request<Body>> {
        let method =
            self.method.unwrap_or(if self.data.is_some() { Method::POST } else { Method::GET });
        let mut request = Request::builder().method(method).uri(target);
        for line in &self.headers {
            let parse = || {
                let (name, value) = line.split_once(':')?;
                Some((
                    HeaderName::try_from(name).ok()?,
                    HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
                ))
            };
            let (name, value) =
                parse().ok_or_else(|| Failure::usage("write each --header like 'Name: value'"))?;
            request = request.header(name, value);
        }
        if let Some(scopes) = self.scopes.into_set()? {
            request = request.header(&header::AUTHORITY_SCOPE, scopes.to_string());
        }
        if let Some(zone) = self.zone {
            request = request.header(&header::ZONE_ID, zone.as_str());
        }
        let data = self.data.unwrap_or_default();
        let body = match data.strip_prefix('@') {
            Some(path) => files::read(Path::new(path), MAX_BODY_BYTES)?,
            None => data.into_bytes(),
        };
        request.body(Full::from(body).boxed_unsync()).map_err(Failure::usage)
    }
}

/// Connects to a gateway as the agent with these files.
pub(super) fn connect(
    server: &HttpsUrl,
    cert: &Path,
    key: &Path,
    ca: &Path,
) -> impl Future<Output = Result<Connection>> + use<> {
    let configure = || {
        let identity = Identity::load(cert, key).map_err(|error| match error.is_not_found() {
            true => Failure::usage(error).hint("name the agent's directory with --identity"),
            false => error.into(),
        })?;
        let not_after = identity.leaf().not_after;
        if Timestamp::now() > not_after {
            return Err(Failure::failed(format!(
                "the certificate expired at {not_after}; ask an admin for a new one"
            )));
        }
        Ok(tls::client(&files::read_certificates(ca)?, Some(RotatingIdentity::new(identity)))?)
    };
    let (server, tls) = (server.clone(), configure());
    async move { Ok(Connection::open(&server, tls?.into()).await?) }
}

pub(super) async fn send(
    connection: &Connection,
    request: Request<Body>,
    timeout: Duration,
) -> Result<Response<Incoming>> {
    let response = tokio::time::timeout(timeout, connection.send(request)).await;
    response.map_err(|_| scopegate_client::Error::Timeout(timeout))?.map_err(|error| {
        Failure::from(error).hint("if the gateway refused the certificate, its log says why")
    })
}

pub(super) fn describe(status: StatusCode) -> String {
    let reason = match status.as_u16() {
        262 => Some("Authorization Required"),
        455 => Some("Scope Violation"),
        457 => Some("Zone Violation"),
        _ => status.canonical_reason(),
    };
    format!("{} {}", status.as_str(), reason.unwrap_or_default()).trim_end().to_owned()
}

async fn print_raw(response: Response<Incoming>, include: bool, output: Output) -> Result {
    let (head, mut body) = response.into_parts();
    if include {
        let line = |(name, value): (_, &HeaderValue)| {
            format!("{name}: {}\n", text::printable(&String::from_utf8_lossy(value.as_bytes())))
        };
        let headers: String = head.headers.iter().map(line).collect();
        output.raw(format!("{}\n{headers}\n", describe(head.status)).as_bytes())?;
    }
    while let Some(frame) = body.frame().await {
        if let Some(data) = frame.map_err(|error| cut_off(&error))?.data_ref()
            && !output.raw(data)?
        {
            break;
        }
    }
    Ok(())
}

async fn print_json(response: Response<Incoming>, output: Output) -> Result {
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_BODY_BYTES)
        .collect()
        .await
        .map_err(|error| cut_off(&*error))?
        .to_bytes();
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in &head.headers {
        headers.entry(name.as_str()).or_default().push(String::from_utf8_lossy(value.as_bytes()));
    }
    let result = json!({ "status": head.status.as_u16(), "headers": headers, "body": String::from_utf8_lossy(&body) });
    output.result(&result, |_| String::new())
}

fn cut_off(error: &dyn std::error::Error) -> Failure {
    Failure::failed(format!("the response was cut off: {}", text::with_causes(error)))
}
