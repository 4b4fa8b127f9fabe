use proptest::prelude::*;

use super::*;

const LIMITS: Limits = Limits { head_bytes: 200, body_bytes: 50 };

fn decode(bytes: &[u8]) -> Result<Option<Request<Bytes>>, WireError> {
    Decoder::<request::Parts>::new(LIMITS).decode(&mut bytes.into())
}

#[test]
fn the_path_and_the_length_may_be_left_out() {
    let request = decode(b"AGTP/1.0 query\r\nagent-id:  a \r\n\r\n").unwrap().unwrap();
    assert_eq!(
        encode_request(&request),
        b"AGTP/1.0 QUERY /\r\nContent-Length: 0\r\nAgent-ID: a\r\n\r\n"
    );
}

#[test]
fn what_could_be_framed_two_ways_is_refused() {
    for head in [
        "GET / HTTP/1.1",
        "AGTP/1.1 QUERY /",
        "AGTP/1.0 ",
        "AGTP/1.0 QUERY  /",
        "AGTP/1.0 QUERY / x",
        "AGTP/1.0 QUERY /a#b",
        "AGTP/1.0 QUERY agtp://host/",
        "AGTP/1.0 QUERY /\nAgent-ID: a",
        "AGTP/1.0 QUERY /\r\nA: b\rAgent-ID: a",
        "AGTP/1.0 QUERY /\r\nA: b\r\n folded",
        "AGTP/1.0 QUERY /\r\nAgent-ID : a",
        "AGTP/1.0 QUERY /\r\nAgent-ID: a\r\nagent-id: a",
        "AGTP/1.0 QUERY /\r\nContent-Length: 0\r\nContent-Length: 0",
        "AGTP/1.0 QUERY /\r\nContent-Length: +0",
        "AGTP/1.0 QUERY /\r\nTransfer-Encoding: chunked",
    ] {
        assert!(
            matches!(decode(format!("{head}\r\n\r\n").as_bytes()), Err(WireError::Malformed(_))),
            "{head:?}"
        );
    }
}

#[test]
fn a_limit_is_applied_before_the_bytes_arrive() {
    for length in ["51", "99999999999999999999999"] {
        let head = format!("AGTP/1.0 QUERY /\r\nContent-Length: {length}\r\n\r\n");
        assert_eq!(decode(head.as_bytes()).err(), Some(WireError::BodyTooLarge(50)));
    }
    assert_eq!(
        decode(format!("AGTP/1.0 QUERY /{}", "a".repeat(200)).as_bytes()).err(),
        Some(WireError::HeadTooLarge(200))
    );
}

#[test]
fn a_revocation_is_recognised_however_it_is_spelt() {
    let is_ordinary = |target: &str, header: Option<(&'static str, &str)>, body: &[u8]| {
        let headers =
            header.map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        is_ordinary_notice(&target.parse().unwrap(), &headers.into_iter().collect(), body)
    };
    let utf16: Vec<u8> = "{}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for body in [
        &br#"{"recipient":"infrastructure\u003Abroadcast"}"#[..],
        br#"["Certificate_Revoked"]"#,
        br#"event: "certificate\x5frevoked""#,
        &utf16,
    ] {
        assert!(!is_ordinary("/", None, body));
    }
    for header in [
        ("content-encoding", "gzip"),
        ("content-type", "application/yaml"),
        ("content-type", "application/json; charset=utf-7"),
    ] {
        assert!(!is_ordinary("/", Some(header), b"{}"));
    }
    assert!(!is_ordinary("/?event_type=x", None, b""));
    assert!(is_ordinary(
        "/",
        Some(("content-type", "application/vnd.agtp+json")),
        r#"{"event":"done \u003c \\u00é"}"#.as_bytes()
    ));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn messages_come_out_the_same_however_the_bytes_are_cut(
        bodies in prop::collection::vec("(AGTP/1.0 QUERY|\r\n|\n|x){0,3}", 1..4),
        chunk in 1..40usize,
    ) {
        let wire: Vec<_> = bodies.iter().map(|body| encode_request(&Request::new(body.clone().into()))).collect();
        let (mut decoder, mut buffer, mut decoded) = (Decoder::<request::Parts>::new(LIMITS), BytesMut::new(), Vec::new());
        for chunk in wire.concat().chunks(chunk) {
            buffer.extend(chunk);
            while let Some(request) = decoder.decode(&mut buffer).unwrap() {
                decoded.push(encode_request(&request));
            }
        }
        prop_assert_eq!(decoded, wire);
    }

    #[test]
    fn whatever_is_accepted_is_forwarded_as_one_message(rest in "( |/|a|:|\r\n|\r|\n|\t|é|Content-Length: 1){0,14}") {
        if let Ok(Some(request)) = decode(format!("AGTP/1.0 Q{rest}\r\n\r\nx").as_bytes()) {
            let mut forwarded = BytesMut::from(&encode_request(&request)[..]);
            let again = Decoder::<request::Parts>::new(Limits { head_bytes: 999, ..LIMITS }).decode(&mut forwarded).unwrap().unwrap();
            prop_assert!(forwarded.is_empty() && again.body() == request.body() && again.uri() == request.uri());
        }
    }
}
