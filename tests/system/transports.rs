//! Large bodies, `Expect`, upgrades and gRPC's refusals.

use std::fs;

use bytes::Bytes;
use futures_util::stream;
use http::Request;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{GUARDED_ROUTES, Server, Version, World, in_time};

fn memory_kib(server: &Server, field: &str) -> u64 {
    let status =
        fs::read_to_string(format!("/proc/{}/status", server.pid().as_raw_nonzero())).unwrap();
    status.split_once(field).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_gibibyte_passes_each_way_in_little_memory() {
    static CHUNK: [u8; 1 << 18] = [7; 1 << 18];
    let World { site, server, upstream: _upstream } = World::start().await;
    let agent = site.agent("payer", "");
    for version in Version::BOTH {
        let client = agent.client(&site, version);
        client.get("/", &[]).await.unwrap();
        let before = memory_kib(&server, "VmRSS:");
        let chunks = stream::iter((0..4096).map(|_| Ok(Frame::data(Bytes::from_static(&CHUNK)))));
        let connection = client.connect().await.unwrap();
        let request = Request::post("/echo").body(StreamBody::new(chunks).boxed_unsync()).unwrap();
        let (mut echo, mut received) = (connection.send(request).await.unwrap().into_body(), 0);
        while let Some(frame) = in_time(echo.frame()).await {
            received += frame.unwrap().data_ref().map_or(0, Bytes::len);
        }
        let growth = memory_kib(&server, "VmHWM:").saturating_sub(before);
        eprintln!("{version:?}: the peak was {growth} KiB higher");
        assert!(received == 1 << 30 && growth < 20 * 1024, "{received} bytes, {growth} KiB");
    }
}

#[tokio::test]
async fn only_an_allowed_request_is_asked_for_its_body() {
    let World { site, server: _server, upstream: _upstream } =
        World::with_routes(GUARDED_ROUTES).await;
    let client = site.agent("payer", "").client(&site, Version::Http1);
    for (path, status) in [("/upload", "100"), ("/payments/1", "455")] {
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 5\r\n\r\n"
        );
        let (mut socket, mut start) = (client.socket().await.unwrap(), [0; 12]);
        socket.write_all(head.as_bytes()).await.unwrap();
        in_time(socket.read_exact(&mut start)).await.unwrap();
        assert_eq!(start, format!("HTTP/1.1 {status}").as_bytes());
    }
}

#[tokio::test]
async fn no_upgrade_but_websocket_is_offered_to_the_upstream() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let client = site.agent("payer", "").client(&site, Version::Http1);
    for (protocol, forwarded) in [("h2c", None), ("websocket", Some("websocket"))] {
        let reply =
            client.get("/", &[("connection", "upgrade"), ("upgrade", protocol)]).await.unwrap();
        assert_eq!(reply.json()["headers"]["upgrade"].as_str(), forwarded);
    }
}

#[tokio::test]
async fn a_grpc_call_is_refused_with_a_grpc_status() {
    let World { site, server: _server, .. } = World::with_routes(GUARDED_ROUTES).await;
    let client = site.agent("payer", "").client(&site, Version::Http2);
    let reply = client
        .send("POST", "/payments/Pay", &[("content-type", "application/grpc")], "")
        .await
        .unwrap();
    assert_eq!((reply.status, reply.headers["grpc-status"].as_bytes()), (200, &b"7"[..]));
}
