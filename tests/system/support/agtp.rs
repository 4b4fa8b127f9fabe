//! Speaking AGTP, as a caller and as a server behind the gateway.

use std::net::Ipv4Addr;

use bytes::Bytes;
use http::{Request, Response};
use scopegate_client::agtp::{self, AgtpError, Server};
use scopegate_protocol::agtp::Limits;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::client::TlsStream;

use super::{Agent, Client, Reply, Site, Version, in_time, upstream::describe};

const LIMITS: Limits = Limits { head_bytes: 1 << 20, body_bytes: 1 << 24 };

pub(crate) struct AgtpCaller(pub(crate) agtp::Client<TlsStream<TcpStream>>);

impl AgtpCaller {
    /// Connects to the gateway's AGTP port.
    pub(crate) async fn of(agent: &Agent, site: &Site) -> Self {
        Self::at(agent.client(site, Version::Http1), site.port + 4).await
    }

    /// Connects with no ALPN, as the reference implementation does.
    pub(crate) async fn at(mut client: Client, port: u16) -> Self {
        std::sync::Arc::make_mut(&mut client.tls).alpn_protocols.clear();
        Self(agtp::Client::new(Client { port, ..client }.socket().await.unwrap(), LIMITS))
    }

    /// Sends `line`, which is a method and a path.
    pub(crate) async fn call(
        &mut self,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Result<Reply, AgtpError> {
        let (method, path) = line.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(path);
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let request = request.body(Bytes::from(body.to_owned())).unwrap();
        let (head, body) = in_time(self.0.call(&request)).await?.into_parts();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
    }

    pub(crate) async fn outcome(
        &mut self,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> String {
        self.call(line, headers, body).await.unwrap().outcome()
    }
}

/// Starts a server that describes each request, on a thread of its own, and returns its URL.
/// Unless it `is_persistent`, it closes after each reply. It stops with the returned guard.
pub(crate) fn agtp_upstream(is_persistent: bool) -> (String, impl Sized) {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("agtp://{}", listener.local_addr().unwrap());
    let serve = async move {
        let listener = TcpListener::from_std(listener).unwrap();
        while let Ok((tcp, peer)) = listener.accept().await {
            tokio::spawn(async move {
                let mut wire = Server::new(tcp, LIMITS);
                while let Ok(request) = wire.read().await {
                    let description = json!({
                        "method": request.method().as_str(),
                        "uri": request.uri().to_string(),
                        "headers": describe(request.headers()),
                        "body": String::from_utf8_lossy(request.body()),
                        "connection": peer.port(),
                    });
                    if wire.respond(&Response::new(description.to_string().into())).await.is_err()
                        || !is_persistent
                    {
                        break;
                    }
                }
            });
        }
    };
    (url, super::upstream::run_apart(serve))
}
