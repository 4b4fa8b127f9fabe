//! Exchanges captured from the AGTP reference implementation.

use std::fs;

use bytes::{Bytes, BytesMut};
use http::{Request, Response, request, response};
use scopegate_protocol::agtp::{Decoder, Head, Limits};
use tokio::io::AsyncWriteExt;

use super::{vector, vector_json};
use crate::support::{AgtpCaller, Site, agtp_upstream, in_time};

/// The agent in the captures.
const THEIR_AGENT: &str = "7489495c59c3ce776f35b48daf9af7591f22bb5c17f6619d9af96a138b072aa1";

fn capture(name: &str, side: &str) -> Vec<u8> {
    fs::read(vector(&format!("agtp-vectors/wire/{name}.{side}.bin"))).unwrap()
}

/// Feeds `bytes` in two parts. The message must come with the last byte, and no sooner.
fn decode<H: Head>(bytes: &[u8], split: usize) -> H::Message {
    let mut decoder = Decoder::<H>::new(Limits { head_bytes: 1 << 16, body_bytes: 1 << 20 });
    let mut buffer = BytesMut::from(&bytes[..split]);
    assert!(decoder.decode(&mut buffer).unwrap().is_none());
    buffer.extend_from_slice(&bytes[split..]);
    let message = decoder.decode(&mut buffer).unwrap().unwrap();
    assert!(buffer.is_empty());
    message
}

#[test]
#[ignore = "needs the test vectors"]
fn every_capture_parses_whole_and_split_at_every_byte() {
    let index = vector_json("agtp-vectors/wire/index.json");
    assert_eq!(index.as_array().unwrap().len(), 27);
    for entry in index.as_array().unwrap() {
        let text = |key: &str| entry[key].as_str().unwrap();
        let [asked, answered] = ["request", "response"].map(|side| capture(text("name"), side));
        let request: Request<Bytes> = decode::<request::Parts>(&asked, 0);
        let response: Response<Bytes> = decode::<response::Parts>(&answered, 0);
        assert_eq!(text("request_line").split(' ').nth(1), Some(request.method().as_str()));
        assert_eq!(text("status_line").split(' ').nth(1), Some(response.status().as_str()));
        assert_eq!(
            [&entry["request_body_bytes"], &entry["response_body_bytes"]],
            [request.body().len(), response.body().len()]
        );
        for split in 1..asked.len() {
            let again = decode::<request::Parts>(&asked, split);
            assert_eq!(
                (again.uri(), again.headers(), again.body()),
                (request.uri(), request.headers(), request.body())
            );
        }
        for split in 1..answered.len() {
            let again = decode::<response::Parts>(&answered, split);
            assert_eq!(
                (again.status(), again.headers(), again.body()),
                (response.status(), response.headers(), response.body())
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the test vectors"]
async fn the_mtls_captures_get_the_same_status_from_our_gateway() {
    let (url, _upstream) = agtp_upstream(false);
    let site = Site::init(&url);
    let _server = site.serve(&[]).await;
    let agent = site.agent("lauren", "--scope booking:*,documents:query,knowledge:query");
    let AgtpCaller(mut wire) = AgtpCaller::of(&agent, &site).await;
    let mut statuses = Vec::new();
    for entry in &vector_json("agtp-vectors/wire/index.json").as_array().unwrap()[16..22] {
        let name = entry["name"].as_str().unwrap();
        let request =
            String::from_utf8(capture(name, "request")).unwrap().replace(THEIR_AGENT, &agent.id());
        wire.stream_mut().write_all(request.as_bytes()).await.unwrap();
        let status = in_time(wire.read()).await.unwrap().status();
        assert_eq!(
            status,
            decode::<response::Parts>(&capture(name, "response"), 0).status(),
            "{name}"
        );
        statuses.push(status.as_u16());
    }
    assert_eq!(statuses, [200, 455, 455, 457, 401, 401]);
}
