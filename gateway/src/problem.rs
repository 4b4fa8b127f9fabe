//! The responses that the gateway makes itself.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use hyper::ext::ReasonPhrase;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use scopegate_protocol::agtp;
use serde::Serialize;

use crate::{exchange::ResponseBody, headers::REQUEST_ID};

pub(crate) struct Problem<'a> {
    pub(crate) status: u16,
    pub(crate) code: &'static str,
    pub(crate) message: &'a str,
    pub(crate) id: &'a HeaderValue,
}

pub(crate) fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

impl Problem<'_> {
    /// The response in the form that the caller reads. The members of `facts` join a JSON one.
    pub(crate) fn into_response(
        self,
        is_grpc: bool,
        facts: impl Serialize,
    ) -> Response<ResponseBody> {
        if is_grpc { self.into_grpc() } else { self.into_json(facts) }.map(ResponseBody::whole)
    }

    pub(crate) fn into_json(self, facts: impl Serialize) -> Response<Bytes> {
        #[derive(Serialize)]
        struct Error<'a, F> {
            code: &'a str,
            message: &'a str,
            request_id: &'a str,
            #[serde(flatten)]
            facts: F,
        }
        let error = Error {
            code: self.code,
            message: self.message,
            request_id: self.id.to_str().unwrap_or_default(),
            facts,
        };
        let mut response = self.response(
            "application/json",
            format!("{}\n", serde_json::json!({ "error": error })).into(),
        );
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        *response.status_mut() = status;
        response
            .extensions_mut()
            .insert(ReasonPhrase::from_static(agtp::reason_phrase(status).as_bytes()));
        response
    }

    /// A trailers-only response: gRPC clients report any other status as unknown.
    fn into_grpc(self) -> Response<Bytes> {
        let status: u16 = match self.status {
            400 => 3,             // INVALID_ARGUMENT
            504 => 4,             // DEADLINE_EXCEEDED
            403 | 455 | 457 => 7, // PERMISSION_DENIED
            413 | 429 => 8,       // RESOURCE_EXHAUSTED
            404 | 405 => 12,      // UNIMPLEMENTED
            401 | 410 => 16,      // UNAUTHENTICATED
            _ => 14,              // UNAVAILABLE
        };
        let message = format!("{}: {}", self.code, self.message).replace('%', "%25");
        let mut response = self.response("application/grpc", Bytes::new());
        response.headers_mut().insert("grpc-status", status.into());
        if let Ok(message) = utf8_percent_encode(&message, CONTROLS).to_string().try_into() {
            response.headers_mut().insert("grpc-message", message);
        }
        response
    }

    fn response(&self, content_type: &'static str, body: Bytes) -> Response<Bytes> {
        let mut response = Response::new(body);
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response.headers_mut().insert(&REQUEST_ID, self.id.clone());
        response
    }
}
