//! JSON that is inspected on its way to someone else, who must read it just as we do.

use http::{
    HeaderMap,
    header::{CONTENT_ENCODING, CONTENT_TYPE},
};

/// Whether `headers` leave a receiver no other way to read the body than as JSON in UTF-8.
pub fn is_plain(headers: &HeaderMap) -> bool {
    let is_json = |value: &str| {
        let value = value.to_ascii_lowercase();
        let mut parts = value.split(';').map(str::trim);
        let subtype = parts.next().and_then(|media| media.strip_prefix("application/"));
        subtype.is_some_and(|subtype| subtype == "json" || subtype.ends_with("+json"))
            && parts
                .all(|parameter| matches!(parameter, "" | "charset=utf-8" | "charset=\"utf-8\""))
    };
    headers.get_all(CONTENT_ENCODING).iter().all(|coding| coding == "identity")
        && headers.get_all(CONTENT_TYPE).iter().all(|value| value.to_str().is_ok_and(is_json))
}
