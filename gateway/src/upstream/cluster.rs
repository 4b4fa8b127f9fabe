//! An upstream's servers, and how to open a connection to one.

use std::{io, path::Path, sync::Arc, time::Duration};

use http::HeaderValue;
use rustls::{ClientConfig, pki_types::ServerName};
use scopegate_client::{
    files::{self, AtPath, FileError},
    tls,
};
use scopegate_policies::{Scheme, Upstream, UpstreamUrl};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;

/// A connection to a server, in the clear or not.
pub(super) type Io = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// What all workers share about one upstream.
pub(crate) struct Cluster {
    pub(super) config: Upstream,
    pub(super) servers: Vec<Arc<Server>>,
}

pub(super) struct Server {
    pub(super) url: UpstreamUrl,
    pub(super) host: HeaderValue,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    connect_timeout: Duration,
}

impl Cluster {
    pub(crate) fn new(config: &Upstream, policy_path: &Path) -> Result<Self, FileError> {
        let uses_tls = config.urls.iter().any(|url| url.scheme() == Scheme::Https);
        let tls = uses_tls.then(|| client_config(config, policy_path)).transpose()?;
        let server = |url: &UpstreamUrl| {
            let tls = tls.clone().filter(|_| url.scheme() == Scheme::Https);
            let name = || {
                ServerName::try_from(url.host().to_owned())
                    .map_err(|_| format!("{url} has no valid host"))
            };
            Ok(Arc::new(Server {
                host: url.authority().as_str().try_into().at(policy_path)?,
                tls: tls.map(|tls| name().map(|name| (tls, name))).transpose().at(policy_path)?,
                connect_timeout: config.connect_timeout.duration(),
                url: url.clone(),
            }))
        };
        Ok(Self {
            servers: config.urls.iter().map(server).collect::<Result<_, _>>()?,
            config: config.clone(),
        })
    }
}

fn client_config(config: &Upstream, policy_path: &Path) -> Result<Arc<ClientConfig>, FileError> {
    let roots = config
        .ca_file
        .as_ref()
        .map(|file| files::read_certificates(&policy_path.with_file_name(file)));
    Ok(tls::web_client(roots.transpose()?.as_deref(), None).at(policy_path)?.into())
}

impl Server {
    /// Connects, and says whether the server speaks HTTP/2.
    pub(super) async fn connect(&self) -> io::Result<(Io, bool)> {
        let connect = async {
            let tcp = TcpStream::connect((self.url.host(), self.url.port())).await?;
            tcp.set_nodelay(true)?;
            let Some((tls, name)) = self.tls.clone() else {
                return Ok((Either::Left(tcp), self.url.scheme() == Scheme::H2c));
            };
            let stream = TlsConnector::from(tls).connect(name, tcp).await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Ok((Either::Right(stream.into()), is_http2))
        };
        tokio::time::timeout(self.connect_timeout, connect).await?
    }
}
