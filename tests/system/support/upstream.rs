//! A server to put behind the gateway. It runs on a thread of its own, and remembers what it saw.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    net::{Ipv4Addr, TcpListener},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    body::{Frame, Incoming},
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::ServerConfig;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::{CancellationToken, DropGuard};

pub(crate) struct Upstream {
    pub(crate) port: u16,
    seen: Arc<Seen>,
    _stop: DropGuard,
}

#[derive(Default)]
struct Seen {
    paths: Mutex<Vec<String>>,
    described: Mutex<Vec<Value>>,
    is_sick: AtomicBool,
    connections: AtomicUsize,
    closed: AtomicUsize,
    /// Cloned by each endless response, so that they can be counted.
    streams: Arc<()>,
}

impl Upstream {
    /// Speaks HTTP/1.1 and HTTP/2 in the clear.
    pub(crate) fn start() -> Self {
        Self::with_tls(None)
    }

    pub(crate) fn with_tls(tls: Option<ServerConfig>) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (port, seen) = (listener.local_addr().unwrap().port(), Arc::<Seen>::default());
        let _stop = run_apart(accept(listener, tls.map(|tls| Arc::new(tls).into()), seen.clone()));
        Self { port, seen, _stop }
    }

    /// Decides whether `/health` succeeds. A change also makes `/mcp` forget its session.
    pub(crate) fn set_well(&self, is_well: bool) {
        self.seen.is_sick.store(!is_well, SeqCst);
    }

    /// Every description that it has answered with.
    pub(crate) fn described(&self) -> Vec<Value> {
        self.seen.described.lock().unwrap().clone()
    }

    pub(crate) fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// The path of every request so far.
    pub(crate) fn paths(&self) -> Vec<String> {
        self.seen.paths.lock().unwrap().clone()
    }

    pub(crate) fn connections(&self) -> usize {
        self.seen.connections.load(SeqCst)
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.connections() - self.seen.closed.load(SeqCst)
    }

    /// How many endless responses are still being read.
    pub(crate) fn open_streams(&self) -> usize {
        Arc::strong_count(&self.seen.streams) - 1
    }
}

/// Runs `serve` on a thread of its own, until the guard is dropped.
pub(crate) fn run_apart(serve: impl Future<Output = ()> + Send + 'static) -> DropGuard {
    let stop = CancellationToken::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let serve = stop.clone().run_until_cancelled_owned(serve);
    std::thread::spawn(move || runtime.block_on(serve));
    stop.drop_guard()
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, seen: Arc<Seen>) {
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    while let Ok((tcp, _)) = listener.accept().await {
        seen.connections.fetch_add(1, SeqCst);
        tcp.set_nodelay(true).unwrap();
        let (tls, seen) = (tls.clone(), seen.clone());
        tokio::spawn(async move {
            match tls {
                Some(tls) => serve(tls.accept(tcp).await.ok()?, seen.clone()).await,
                None => serve(tcp, seen.clone()).await,
            };
            Some(seen.closed.fetch_add(1, SeqCst))
        });
    }
}

async fn serve(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    seen: Arc<Seen>,
) -> Option<()> {
    let mut io = BufReader::new(io);
    let is_http2 = io.fill_buf().await.ok()?.starts_with(b"PRI ");
    let (io, service) =
        (TokioIo::new(io), service_fn(move |request| respond(request, seen.clone())));
    match is_http2 {
        true => http2::Builder::new(TokioExecutor::new()).serve_connection(io, service).await.ok(),
        false => http1::Builder::new().serve_connection(io, service).with_upgrades().await.ok(),
    }
}

type Reply = Response<UnsyncBoxBody<Bytes, hyper::Error>>;

/// Answers by the path's last segment. Any that is not listed describes the request as JSON.
async fn respond(
    request: Request<Incoming>,
    seen: Arc<Seen>,
) -> Result<Reply, Box<dyn std::error::Error + Send + Sync>> {
    let path = request.uri().path().to_owned();
    seen.paths.lock().unwrap().push(path.clone());
    let endless = |chunk: &'static [u8], pause| {
        let chunks = stream::repeat(seen.streams.clone()).then(move |_| async move {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            Ok(Frame::data(Bytes::from_static(chunk)))
        });
        Response::builder()
            .header("content-type", "text/event-stream")
            .body(StreamBody::new(chunks).boxed_unsync())
            .unwrap()
    };
    Ok(match path.rsplit('/').next() {
        Some("events") => endless(b"data: tick\n\n", 20),
        Some("flood") => endless(&[b'x'; 256 * 1024], 0),
        Some("quiet") => {
            let (first, open) = (
                stream::iter([Ok(Frame::data(Bytes::from("data: only\n\n")))]),
                seen.streams.clone(),
            );
            Response::new(
                StreamBody::new(first.chain(stream::pending()).inspect(move |_| _ = &open))
                    .boxed_unsync(),
            )
        }
        Some("health") if seen.is_sick.load(SeqCst) => {
            Response::builder().status(503).body(Default::default())?
        }
        Some("hang") => {
            let _open = seen.streams.clone();
            std::future::pending().await
        }
        Some("mcp") => {
            let (head, body) = request.into_parts();
            let session = if seen.is_sick.load(SeqCst) { "second" } else { "first" };
            super::mcp::respond(&head.headers, &body.collect().await?.to_bytes(), session)
                .map(whole)
        }
        Some("agent-card.json") => {
            let interfaces = [("http://10.0.0.7:9000/rpc", "JSONRPC"), ("10.0.0.7:50051", "GRPC")]
                .map(|(url, binding)| json!({ "url": url, "protocolBinding": binding }));
            Response::new(whole(
                json!({ "supportedInterfaces": interfaces, "signatures": [{}] }).to_string(),
            ))
        }
        Some("hang-up") => return Err("closing without a response".into()),
        Some("echo") => Response::new(request.into_body().boxed_unsync()),
        _ => {
            let (head, body) = request.into_parts();
            let body = body.collect().await?;
            let description = json!({
                "method": head.method.as_str(),
                "uri": head.uri.to_string(),
                "version": format!("{:?}", head.version),
                "headers": describe(&head.headers),
                "trailers": body.trailers().map(describe),
                "body": String::from_utf8_lossy(&body.to_bytes()),
            });
            seen.described.lock().unwrap().push(description.clone());

            Response::builder()
                .header("keep-alive", "timeout=5")
                .header("x-upstream", "yes")
                .body(whole(description.to_string()))?
        }
    })
}

fn whole(body: String) -> UnsyncBoxBody<Bytes, hyper::Error> {
    Full::from(body).map_err(|never: Infallible| match never {}).boxed_unsync()
}

/// Repeated headers are joined with `|`, so that a test sees them.
pub(super) fn describe(headers: &HeaderMap) -> Value {
    let joined = |name| {
        let values = headers
            .get_all(name)
            .into_iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()));
        values.collect::<Vec<_>>().join("|")
    };
    json!(headers.keys().map(|name| (name.as_str(), joined(name))).collect::<BTreeMap<_, _>>())
}
