//! One caller. It checks the status and body of every reply.

use std::{
    io,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustls::{ClientConfig, HandshakeKind};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::resource::Resource;

const STREAMS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Version {
    Http1,
    Http2,
}

pub(crate) enum Caller {
    Http1(Box<TlsStream<TcpStream>>, Vec<u8>),
    Http2(h2::client::SendRequest<Bytes>),
}

pub(crate) async fn connect(
    port: u16,
    tls: &Arc<ClientConfig>,
    protocol: &str,
) -> io::Result<TlsStream<TcpStream>> {
    let tcp = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    tcp.set_nodelay(true)?;
    let connector = TlsConnector::from(tls.clone());
    connector.with_alpn(vec![protocol.into()]).connect("localhost".try_into().unwrap(), tcp).await
}

impl Caller {
    /// An HTTP/1.1 connection that has made one request.
    pub(crate) async fn admitted(port: u16, tls: &Arc<ClientConfig>) -> Self {
        let mut caller =
            Self::Http1(connect(port, tls, "http/1.1").await.unwrap().into(), Vec::new());
        caller.call(Resource::SMALL).await;
        caller
    }

    /// Waits for a gateway that is listening before it has the trust state.
    pub(crate) async fn until_served(port: u16, tls: &Arc<ClientConfig>) {
        let started = Instant::now();
        while !Self::is_served(port, tls).await {
            assert!(started.elapsed() < Duration::from_secs(600), "it never served");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    async fn is_served(port: u16, tls: &Arc<ClientConfig>) -> bool {
        let attempt = async {
            let mut stream = connect(port, tls, "http/1.1").await?;
            stream.write_all(Resource::SMALL.request).await?;
            let mut status = [0; 12];
            stream.read_exact(&mut status).await.map(|_| status)
        };
        attempt.await.is_ok_and(|status| status == *b"HTTP/1.1 200")
    }

    /// `count` callers: one a connection on HTTP/1.1, and eight on HTTP/2.
    pub(crate) async fn many(
        count: usize,
        port: u16,
        tls: &Arc<ClientConfig>,
        version: Version,
    ) -> Vec<Self> {
        let mut callers = Vec::new();
        while callers.len() < count {
            if version == Version::Http1 {
                callers.push(Self::admitted(port, tls).await);
                continue;
            }
            let (sender, connection) =
                h2::client::handshake(connect(port, tls, "h2").await.unwrap()).await.unwrap();
            tokio::spawn(connection);
            callers.extend((0..STREAMS).map(|_| Self::Http2(sender.clone())));
        }
        callers
    }

    pub(crate) fn has_resumed(&self) -> bool {
        matches!(self, Self::Http1(stream, _) if stream.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed))
    }

    /// Closes politely, because OpenSSL forgets a session that ends in any other way.
    pub(crate) async fn close(self) {
        if let Self::Http1(mut stream, _) = self {
            let _ = stream.shutdown().await;
            let _ = stream.read_u8().await;
        }
    }

    pub(crate) async fn until_closed(self) {
        if let Self::Http1(mut stream, _) = self {
            assert!(stream.read_u8().await.is_err());
        }
    }

    /// The head and body of a reply that gives its length, whatever its status.
    pub(crate) async fn whole_reply(self, resource: Resource) -> String {
        let Self::Http1(mut stream, _) = self else { panic!("it is not HTTP/1.1") };
        // A proxy may refuse a request before it has taken it all.
        let _ = stream.write_all(resource.request).await;
        let _ = stream.flush().await;
        let mut reply = String::new();
        while !reply.ends_with("\r\n\r\n") {
            assert!(stream.read_line(&mut reply).await.unwrap() > 0, "the proxy hung up");
        }
        let head = reply.to_lowercase();
        let length = head.lines().find_map(|it| it.strip_prefix("content-length: ")).unwrap();
        stream.take(length.parse().unwrap()).read_to_string(&mut reply).await.unwrap();
        reply
    }

    pub(crate) async fn call(&mut self, resource: Resource) {
        match self {
            Self::Http1(stream, reply) => {
                stream.write_all(resource.request).await.unwrap();
                stream.flush().await.unwrap();
                reply.clear();
                reply.reserve(resource.body.len() + 1024);
                while !reply.ends_with(resource.body) {
                    assert!(stream.read_buf(reply).await.unwrap() > 0, "the proxy hung up");
                    assert!(
                        reply.starts_with(b"HTTP/1.1 200"),
                        "{}",
                        String::from_utf8_lossy(reply)
                    );
                }
            }
            Self::Http2(sender) => {
                let request = http::Request::get(resource.url)
                    .header("user-agent", "bench")
                    .header("accept", "*/*");
                std::future::poll_fn(|cx| sender.poll_ready(cx)).await.unwrap();
                let response =
                    sender.send_request(request.body(()).unwrap(), true).unwrap().0.await.unwrap();
                assert_eq!(response.status(), 200);
                let (mut body, mut expected) = (response.into_body(), resource.body);
                while let Some(data) = body.data().await.transpose().unwrap() {
                    expected = expected.strip_prefix(&*data).expect("the body is wrong");
                    body.flow_control().release_capacity(data.len()).unwrap();
                }
                assert!(expected.is_empty());
            }
        }
    }
}
