//! An allowed request from its decision to the end of its response.

mod body;

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use http::{HeaderValue, Method, Request, Response, Uri};
use scopegate_policies::Route;
use tokio::time::Instant;

pub(crate) use self::body::{RequestBody, ResponseBody};
use crate::{
    connection::Connection,
    decision_log::{Event, RequestEvent},
    headers, proxy,
    routing::Routing,
    sessions::Cut,
    upstream::{self, Pool, UpstreamBody},
};

/// How long a response may go without a byte moving in either direction.
const STREAM_IDLE_TIMEOUT: Duration = Duration::from_secs(3600);

/// What is remembered of a request once it has been sent on.
pub(crate) struct Summary {
    pub(crate) id: HeaderValue,
    pub(crate) method: Method,
    pub(crate) host: HeaderValue,
    pub(crate) uri: Uri,
}

/// Why an allowed request did not run to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Interruption {
    #[error("the upstream could not be reached")]
    UpstreamUnreachable,
    #[error("the upstream broke off or sent an invalid response")]
    UpstreamFailed,
    #[error("the upstream did not answer within response_timeout")]
    ResponseTimeout,
    #[error("nothing was sent in either direction within stream_idle_timeout")]
    IdleTimeout,
    #[error("the gateway has not confirmed its revocation list recently enough; retry later")]
    TrustStateStale,
    #[error("the request's body was cut off or malformed")]
    BadRequestBody,
}

impl Interruption {
    fn status_and_code(self) -> (u16, &'static str) {
        match self {
            Self::UpstreamUnreachable => (502, "upstream-unreachable"),
            Self::UpstreamFailed => (502, "upstream-failed"),
            Self::ResponseTimeout => (504, "upstream-timeout"),
            Self::IdleTimeout => (504, "stream-idle-timeout"),
            Self::TrustStateStale => (503, "trust-state-stale"),
            Self::BadRequestBody => (400, "bad-request-body"),
        }
    }
}

pub(crate) struct Exchange {
    /// Kept here rather than in the response, so that it can be dropped while the caller is not
    /// reading. Dropped before `connection`, which is what a revocation waits for.
    response: RefCell<Option<UpstreamBody>>,
    routing: Rc<Routing>,
    route: usize,
    summary: Summary,
    started: Instant,
    /// When bytes last moved, as of the last tick, and whether any have since.
    quiet_since: Cell<Instant>,
    has_progressed: Cell<bool>,
    status: Cell<Option<u16>>,
    interruption: Cell<Option<Interruption>>,
    /// For the operator only: it can name internal addresses.
    cause: RefCell<Option<String>>,
    task: RefCell<Waker>,
    place: usize,
    connection: Rc<Connection>,
}

impl Exchange {
    pub(crate) fn start(
        connection: &Rc<Connection>,
        routing: &Rc<Routing>,
        route: &Route,
        summary: Summary,
    ) -> Rc<Self> {
        let started = Instant::now();
        connection.request_started();
        connection.worker.exchanges.add(|place| Self {
            response: RefCell::new(None),
            routing: routing.clone(),
            route: route.index(),
            summary,
            started,
            quiet_since: Cell::new(started),
            has_progressed: Cell::new(false),
            status: Cell::new(None),
            interruption: Cell::new(None),
            cause: RefCell::new(None),
            task: RefCell::new(Waker::noop().clone()),
            place,
            connection: connection.clone(),
        })
    }

    /// Sends the request upstream, and returns its response or the gateway's account of the failure.
    pub(crate) async fn forward(
        self: Rc<Self>,
        request: Request<RequestBody>,
    ) -> Response<ResponseBody> {
        let answered = tokio::select! {
            biased;
            why = poll_fn(|cx| self.poll_interruption(cx)) => Err(why),
            sent = self.pool().send(request, &self.summary.host) => sent.map_err(|error| self.upstream_failed(&error)),
        };
        let response = match answered {
            Ok(response) => {
                self.pool().observe(self.started.elapsed());
                self.has_progressed.set(true);
                let (mut head, body) = response.into_parts();
                headers::prepare_response(&mut head.headers, &self.summary.id);
                // An upstream's HTTP/1.0 must not end keep-alive towards the caller.
                head.version = http::Version::default();
                self.response.replace(Some(body));
                Response::from_parts(head, ResponseBody::streamed(self.clone()))
            }
            Err(why) => {
                let (status, code) = why.status_and_code();
                proxy::problem(status, code, &why.to_string(), &self.summary.id, ())
            }
        };
        self.status.set(Some(response.status().as_u16()));
        response
    }

    pub(crate) fn check_deadlines(&self, now: Instant, trust_age: Duration) {
        if self.has_progressed.replace(false) {
            self.quiet_since.set(now);
        }
        let quiet = now - self.quiet_since.get();
        let why = if trust_age
            > self
                .route()
                .max_staleness(self.connection.worker.shared.config.max_staleness.duration())
        {
            Interruption::TrustStateStale
        } else if self.status.get().is_none()
            && quiet > self.pool().config().response_timeout.duration()
        {
            Interruption::ResponseTimeout
        } else if quiet > STREAM_IDLE_TIMEOUT {
            Interruption::IdleTimeout
        } else {
            return;
        };
        self.stop(why);
    }

    /// Ends the exchange from outside, even if its caller has stopped reading.
    fn stop(&self, why: Interruption) {
        self.interrupt(why);
        if self.response.take().is_some() && !self.connection.is_multiplexed {
            self.connection.session.cut(Cut::StreamInterrupted);
        }
    }

    /// Records why the exchange cannot go on. The first reason stands, and is returned.
    fn interrupt(&self, why: Interruption) -> Interruption {
        self.interruption.get().unwrap_or_else(|| {
            self.interruption.set(Some(why));
            self.connection.request_ended();
            self.task.borrow().wake_by_ref();
            why
        })
    }

    fn upstream_failed(&self, error: &upstream::Error) -> Interruption {
        self.cause.replace(Some(scopegate_protocol::text::with_causes(error)));
        self.interrupt(match error {
            upstream::Error::Connect { .. } => Interruption::UpstreamUnreachable,
            upstream::Error::Http(_) | upstream::Error::UnexpectedUpgrade => {
                Interruption::UpstreamFailed
            }
        })
    }

    fn poll_interruption(&self, cx: &Context<'_>) -> Poll<Interruption> {
        self.task.borrow_mut().clone_from(cx.waker());
        match self.interruption.get() {
            Some(why) => Poll::Ready(why),
            None => Poll::Pending,
        }
    }

    fn route(&self) -> &Route {
        &self.routing.policy().routes()[self.route]
    }

    fn pool(&self) -> &Rc<Pool> {
        self.routing.pool(self.route())
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let Connection { worker, session, .. } = &*self.connection;
        worker.exchanges.remove(self.place);
        let code = match self.interruption.get() {
            Some(why) => Some(why.status_and_code().1),
            None => {
                self.connection.request_ended();
                session.why_cut().map(Cut::code)
            }
        };
        let shared = &worker.shared;
        if let Some(code) = code {
            shared.metrics.interrupted.with_label_values(&[self.route().name(), code]).inc();
        } else if !shared.config.access_log {
            return;
        }
        shared.log.write(&Event::Request(RequestEvent {
            request_id: self.summary.id.to_str().unwrap_or_default(),
            decision: "allow",
            peer: self.connection.peer,
            agent_id: session.agent_id,
            serial: session.serial,
            method: self.summary.method.as_str(),
            host: self.summary.host.to_str().unwrap_or_default(),
            path: self.summary.uri.path(),
            route: Some(self.route().name()),
            status: self.status.get(),
            code,
            message: self.cause.borrow().as_deref(),
            duration_us: self.started.elapsed().as_micros().try_into().unwrap_or(u64::MAX),
        }));
    }
}
