//! A gateway's calls: the trust feed, scores and reports. Checking and applying the feed's frames
//! is the gateway's work.
//!
//! The response body is a run of frames, each after its length as four big-endian bytes. The
//! request body stays open and carries acknowledgements, each a sequence number as eight bytes.

use std::{io, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use scopegate_protocol::{
    AgentId, Blob,
    feed::{Evidence, EvidenceQuery, Format, MAX_FRAME_BYTES, Position},
    reputation::ConductReport,
    traffic::TrafficReport,
};
use serde::de::IgnoredAny;
use tokio::sync::watch;
use tokio_util::{
    codec::{FramedRead, LengthDelimitedCodec},
    io::StreamReader,
};

use crate::{Body, ControlPlane, Error, error::within};

/// The media type of both directions.
pub const CONTENT_TYPE: &str = "application/vnd.scopegate.feed";

/// In which a gateway gives its `max_staleness`, so that an admin can be told how long it may go on
/// serving an agent that has been revoked.
pub const MAX_STALENESS: &str = "scopegate-max-staleness";

/// In which a follower gives the newest format of the feed that it reads.
pub const FORMAT: &str = "scopegate-feed-format";

/// Sent by a gateway that can take a snapshot's later pages without their evidence, and ask for
/// that afterwards.
#[doc(hidden)]
pub const DEFERS_EVIDENCE: &str = "scopegate-defers-evidence";

/// A request for the evidence of at most this many changes waits behind no snapshot.
#[doc(hidden)]
pub const MAX_URGENT_CHANGES: usize = 64;

/// How long a snapshot may wait for its turn, or for its next page.
const SILENCE: Duration = Duration::from_secs(15);

/// Frames as they arrive, unverified.
pub struct Frames(stream::BoxStream<'static, io::Result<BytesMut>>);

impl Frames {
    fn of(response: Response<Incoming>) -> Self {
        let chunks = response.into_body().into_data_stream().map_err(io::Error::other);
        let codec = LengthDelimitedCodec::builder().max_frame_length(MAX_FRAME_BYTES).new_codec();
        Self(FramedRead::new(StreamReader::new(chunks), codec).boxed())
    }

    /// The next frame, or `None` once the control plane has ended the stream.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = within(SILENCE, async { self.0.try_next().await.map_err(Error::bad_reply) });
        Ok(frame.await?.map(BytesMut::freeze))
    }
}

/// The way back to the control plane.
#[derive(Debug)]
pub struct Acknowledger(watch::Sender<u64>);

impl Acknowledger {
    /// Says that every change up to `sequence` is applied and on disk.
    pub fn acknowledge(&self, sequence: u64) {
        self.0.send_replace(sequence);
    }
}

impl ControlPlane {
    /// Follows the feed from a position and the log head held there, or else from a snapshot.
    #[doc(hidden)]
    pub async fn follow(
        &self,
        held: Option<(Position, Blob)>,
    ) -> Result<(Frames, Acknowledger), Error> {
        self.follow_with(held, HeaderMap::new()).await
    }

    /// As [`ControlPlane::follow`], with `headers`, which an older control plane ignores.
    #[doc(hidden)]
    pub async fn follow_with(
        &self,
        held: Option<(Position, Blob)>,
        headers: HeaderMap,
    ) -> Result<(Frames, Acknowledger), Error> {
        let (acknowledger, latest) = watch::channel(0u64);
        let acknowledgements = stream::unfold(latest, |mut latest| async {
            latest.changed().await.ok()?;
            let sequence = latest.borrow_and_update().to_be_bytes();
            Some((Ok(Frame::data(Bytes::copy_from_slice(&sequence))), latest))
        });
        let path = match held {
            Some((at, head)) => {
                format!("/v1/feed?sequence={}&history={}&head={head}", at.sequence, at.history)
            }
            None => "/v1/feed".to_owned(),
        };
        let body = StreamBody::new(acknowledgements).boxed_unsync();
        let mut request = self.request(Method::POST, &path, CONTENT_TYPE, body)?;
        request.headers_mut().extend(headers);
        Ok((self.frames(request).await?, Acknowledger(acknowledger)))
    }

    /// Fetches a snapshot without evidence, for a gateway that is shortening what it has on disk.
    #[doc(hidden)]
    pub async fn snapshot(&self, held_head: &Blob) -> Result<Frames, Error> {
        let path = format!("/v1/feed/snapshot?head={held_head}");
        self.frames(self.request(Method::GET, &path, CONTENT_TYPE, Body::default())?).await
    }

    /// As a gateway, gets the evidence for the first changes of `query`: as many as a reply holds.
    #[doc(hidden)]
    pub async fn evidence(&self, query: &EvidenceQuery) -> Result<Evidence, Error> {
        self.post("/v1/feed/evidence", query).await
    }

    async fn frames(&self, mut request: Request<Body>) -> Result<Frames, Error> {
        request.headers_mut().insert(FORMAT, Format::LATEST.number().into());
        Ok(Frames::of(self.exchange(request).await?))
    }

    /// As a gateway, gets the Identity Document of each of `agents`, signed just now.
    #[doc(hidden)]
    pub async fn identity_documents(&self, agents: &[AgentId]) -> Result<Vec<String>, Error> {
        self.post("/v1/identity-documents", &agents).await
    }

    /// As a gateway, reports its decisions.
    #[doc(hidden)]
    pub async fn report_traffic(&self, report: &TrafficReport) -> Result<(), Error> {
        self.post::<IgnoredAny>("/v1/traffic", report).await.map(drop)
    }

    /// As a gateway, reports what agents have done.
    #[doc(hidden)]
    pub async fn report_conduct(&self, report: &ConductReport) -> Result<(), Error> {
        self.post::<IgnoredAny>("/v1/conduct", report).await.map(drop)
    }
}
