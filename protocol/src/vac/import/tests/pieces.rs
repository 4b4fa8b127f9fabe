//! Reading a log in pieces gives what reading it whole does.

use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::{
    Digest,
    json::RESERVED_NAME,
    text,
    vac::{
        Encoding,
        import::{
            Log,
            chunks::Chunks,
            decoding::decode,
            notes::Notes,
            packed::{self, Packed},
        },
    },
};

const TEXTS: &[&str] = &[
    "{\"role\":\"user\",\"message\":{\"content\":\"é株🚀\\ud83d\"}}",
    "{\n \"role\": \"user\",\n \"message\": {}\n}",
    "{\"role\":\n\"user\",\n\"message\":{}}",
    "{\"a\":",
    "{\"a\":\"cut",
    "{\n",
    "}",
    "[\n",
    "1",
    " ",
    "\n",
    "\n",
    "\r",
    "\r\n",
    "\u{feff}",
];

/// A log in one of the encodings, perhaps with a damaged byte.
fn saved() -> impl Strategy<Value = Vec<u8>> {
    let damage = proptest::option::of((any::<usize>(), select(&[0, 0xd8, 0xe6, 0xff][..])));
    (vec(select(TEXTS), 1..20), 0..3, damage).prop_map(|(texts, encoding, damage)| {
        let text = texts.concat();
        let mut bytes: Vec<_> = match encoding {
            0 => text.into(),
            1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        if let Some((place, byte)) = damage {
            bytes.insert(place % bytes.len(), byte);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn where_a_log_is_cut_makes_no_difference(bytes in saved(), size in 1_usize..40) {
        let converted = |size| {
            let log = Log(Chunks::cut(&bytes, size)).convert()?;
            let text = log.json_lines().collect::<Vec<_>>().concat();
            Ok::<_, crate::vac::RecordError>((text, log.malformed, log.notices))
        };
        prop_assert_eq!(converted(size), converted(bytes.len()));
    }

    #[test]
    fn a_sound_log_is_decoded_as_any_text_is(bytes in saved(), size in 1_usize..8) {
        if let Ok(whole) = text::decode(&bytes) {
            let pieces: String = decode(Chunks::cut(&bytes, size), &Notes::default()).collect();
            prop_assert_eq!(pieces, whole);
        }
    }
}

#[test]
fn a_fallback_id_is_from_the_trimmed_text() {
    let text = format!("{0}\n\n{0}", TEXTS[0]);
    let log = import(format!("\n\n {text} \n\n\n").as_bytes()).unwrap();
    assert_eq!(log.records[0].session_id(), format!("cursor-{:.32}", Digest::of(text.as_bytes())));
}

#[test]
fn records_are_written_in_the_form_that_is_signed() {
    let edit = |session, path| {
        let result = json!({ "type": "create", "filePath": path, "content": "a" });
        json!({
            "sessionId": session, "type": "user", "cwd": "/r", "costUSD": 1e-7,
            "message": {}, "toolUseResult": result,
        })
    };
    let text = text_of(&[edit("s", "/r/a"), edit("t", "b"), edit("s", "a"), edit("s", "c")]);
    let converted = Log(Chunks::cut(text.as_bytes(), 100)).convert().unwrap();
    let line = |record: &Record| [record.to_bytes(Encoding::Json), b"\n".into()].concat();
    let lines: Vec<_> = import(text.as_bytes()).unwrap().records.iter().flat_map(line).collect();
    assert_eq!(converted.json_lines().collect::<Vec<_>>().concat(), lines);
}

#[test]
fn packing_text_gives_the_value_or_the_error_that_parsing_does() {
    for text in [
        r#"[null,true,false,0,-0,-1,127,128,1e300,0.1,"é\n",[],{}]"#,
        "[18446744073709551615,18446744073709551616,-9223372036854775808]",
        r#"{"b":{"c":1},"a":2,"b":3}"#,
        r#"{"RESERVED":"[1]"}"#,
        r#"{"RESERVED":1}"#,
        r#"{"a":1,"RESERVED":"[1]"}"#,
        r#"{"a":1e999}"#,
        r#"{"a":"#,
        "12",
        "12x",
        &"[".repeat(200),
    ] {
        let (text, mut bytes) = (text.replace("RESERVED", RESERVED_NAME), Vec::new());
        let unpacked = packed::parse(&text, &mut bytes).map(|_| Packed::new(&bytes).unpack());
        let parsed = serde_json::from_str::<Value>(&text);
        assert_eq!(format!("{unpacked:?}"), format!("{parsed:?}"));
    }
}
