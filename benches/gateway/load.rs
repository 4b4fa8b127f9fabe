//! The load generator. It checks the status and body of every reply.

use std::{
    cell::Cell,
    net::Ipv4Addr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{backend::BODY, proxy::Proxy, site::Site};

/// Requests in flight: one a connection on HTTP/1.1, and eight on HTTP/2.
const CONCURRENCY: usize = 64;
const STREAMS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Version {
    Http1,
    Http2,
}

pub(crate) struct Run {
    pub(crate) requests: u64,
    pub(crate) elapsed: Duration,
    pub(crate) cpu: Duration,
}

/// Keeps every caller busy for `duration`, after a warm-up on the same connections.
pub(crate) async fn saturate(
    proxy: &Proxy,
    site: &Site,
    version: Version,
    duration: Duration,
) -> Run {
    let mut tls = site.client(proxy.profile);
    tls.alpn_protocols = vec![if version == Version::Http2 { "h2" } else { "http/1.1" }.into()];
    let connector = TlsConnector::from(Arc::new(tls));
    let mut callers = Vec::new();
    while callers.len() < CONCURRENCY {
        let tcp = TcpStream::connect((Ipv4Addr::LOCALHOST, proxy.port)).await.unwrap();
        tcp.set_nodelay(true).unwrap();
        let stream = connector.connect("localhost".try_into().unwrap(), tcp).await.unwrap();
        match version {
            Version::Http1 => callers.push(Caller::Http1(stream.into(), Vec::with_capacity(4096))),
            Version::Http2 => {
                let (sender, connection) = h2::client::handshake(stream).await.unwrap();
                tokio::spawn(connection);
                callers.extend((0..STREAMS).map(|_| Caller::Http2(sender.clone())));
            }
        }
    }

    let mut run = async |duration| {
        let (requests, started, cpu) = (Cell::new(0), Instant::now(), proxy.process.cpu());
        join_all(callers.iter_mut().map(async |caller| {
            while started.elapsed() < duration {
                caller.call().await;
                requests.update(|count| count + 1);
            }
        }))
        .await;
        Run { requests: requests.get(), elapsed: started.elapsed(), cpu: proxy.process.cpu() - cpu }
    };
    let measure = async {
        run(duration / 8).await;
        run(duration).await
    };
    tokio::time::timeout(duration * 10, measure).await.expect("the proxy stopped answering")
}

enum Caller {
    Http1(Box<TlsStream<TcpStream>>, Vec<u8>),
    Http2(h2::client::SendRequest<Bytes>),
}

impl Caller {
    async fn call(&mut self) {
        match self {
            Self::Http1(stream, reply) => {
                let request = b"GET /payments/42 HTTP/1.1\r\nhost: localhost\r\nuser-agent: bench\r\naccept: */*\r\n\r\n";
                stream.write_all(request).await.unwrap();
                stream.flush().await.unwrap();
                reply.clear();
                while !reply.ends_with(BODY) {
                    assert!(stream.read_buf(reply).await.unwrap() > 0, "the proxy hung up");
                    assert!(
                        reply.starts_with(b"HTTP/1.1 200"),
                        "{}",
                        String::from_utf8_lossy(reply)
                    );
                }
            }
            Self::Http2(sender) => {
                let request = http::Request::get("https://localhost/payments/42")
                    .header("user-agent", "bench")
                    .header("accept", "*/*");
                std::future::poll_fn(|cx| sender.poll_ready(cx)).await.unwrap();
                let response =
                    sender.send_request(request.body(()).unwrap(), true).unwrap().0.await.unwrap();
                assert_eq!(response.status(), 200);
                let (mut body, mut expected) = (response.into_body(), BODY);
                while let Some(data) = body.data().await.transpose().unwrap() {
                    expected = expected.strip_prefix(&*data).expect("the body is wrong");
                    body.flow_control().release_capacity(data.len()).unwrap();
                }
                assert!(expected.is_empty());
            }
        }
    }
}
