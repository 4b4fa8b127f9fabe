//! AGTP framing. The first byte is the size of the pieces in which the rest arrives.

#![no_main]

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, header::CONTENT_LENGTH, request, response};
use libfuzzer_sys::fuzz_target;
use scopegate_protocol::agtp::{self, Decoder, Head, Limits, WireError};

const LIMITS: Limits = Limits { head_bytes: 1024, body_bytes: 256 };
/// Encoding adds a length, and a space to each header.
const ROOMY: Limits = Limits { head_bytes: 4096, ..LIMITS };

fuzz_target!(init: scopegate_fuzz::plant("agtp", seeds()), |data: &[u8]| {
    if let [piece, bytes @ ..] = data {
        check(bytes, usize::from(*piece) + 1);
    }
});

fn check(bytes: &[u8], piece: usize) {
    let requests = check_framing::<request::Parts>(bytes, piece, agtp::encode_request, |it| {
        (format!("{} {}", it.method(), it.uri()), it.headers().clone(), it.body().clone())
    });
    for request in requests {
        assert!(request.uri().path().starts_with('/') && request.uri().authority().is_none());
        if agtp::is_ordinary_notice(request.uri(), request.headers(), request.body())
            && let Ok(notice) = serde_json::from_slice::<serde_json::Value>(request.body())
        {
            assert!(!notice.to_string().contains("certificate_revoked"));
        }
    }
    check_framing::<response::Parts>(bytes, piece, agtp::encode_response, |it| {
        (it.status().to_string(), it.headers().clone(), it.body().clone())
    });
}

/// Messages do not depend on how their bytes were cut, and survive being forwarded.
fn check_framing<H: Head>(
    bytes: &[u8],
    piece: usize,
    encode: fn(&H::Message) -> Vec<u8>,
    parts: fn(&H::Message) -> (String, HeaderMap, Bytes),
) -> Vec<H::Message> {
    let (mut whole, end) = decode::<H>([bytes], LIMITS);
    let (cut, cut_end) = decode::<H>(bytes.chunks(piece), LIMITS);
    assert!(whole.iter().map(parts).eq(cut.iter().map(parts)));
    // Of two faults, which is met first may depend on the cut.
    assert_eq!(end.ok(), cut_end.ok());

    // The length that encoding adds could be one header too many.
    whole.retain(|message| parts(message).1.len() < 100);
    let meaning = |message| {
        let (start, mut headers, body) = parts(message);
        headers.remove(CONTENT_LENGTH);
        (start, headers, body)
    };
    let forwarded: Vec<_> = whole.iter().map(encode).collect();
    let (again, end) = decode::<H>(forwarded.iter().map(Vec::as_slice), ROOMY);
    assert_eq!(end, Ok(0));
    assert!(whole.iter().map(meaning).eq(again.iter().map(meaning)));
    whole
}

/// The messages, and how many bytes are left over.
fn decode<'a, H: Head>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    limits: Limits,
) -> (Vec<H::Message>, Result<usize, WireError>) {
    let (mut decoder, mut buffer) = (Decoder::<H>::new(limits), BytesMut::new());
    let mut messages = Vec::new();
    for piece in pieces {
        buffer.extend_from_slice(piece);
        while let Some(decoded) = decoder.decode(&mut buffer).transpose() {
            match decoded {
                Ok(message) => messages.push(message),
                Err(error) => return (messages, Err(error)),
            }
        }
        assert!(buffer.len() < decoder.awaited_body().unwrap_or(limits.head_bytes));
    }
    (messages, Ok(buffer.len()))
}

fn seeds() -> [String; 5] {
    [
        "QUERY /a?b=c\r\nAgent-ID: 1\r\nAuthority-Scope: a:b\r\nContent-Length: 2\r\n\r\n{}AGTP/1.0 plan\r\n\r\n",
        "NOTIFY\r\nContent-Type: application/json; charset=utf-8\r\nContent-Length: 26\r\n\r\n\"\\u0063ertificate_revoked\"",
        "455 Scope Violation\r\nAGTP-Zone-ID: z\r\nContent-Length: 1\r\n\r\nx",
        "200\r\nTransfer-Encoding: chunked\r\n\r\n",
        &format!("QUERY\r\n{}\r\n", "a:\r\n".repeat(98)),
    ]
    .map(|message| format!("\x02AGTP/1.0 {message}"))
}
