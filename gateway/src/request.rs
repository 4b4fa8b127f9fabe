//! A request's way through the gateway. Every protocol enters at [`Proxy::handle`].
//!
//! The stages are all called from this file, in this order:
//!
//! 1. **Receive** the head (`pending.rs`).
//! 2. **Decide**, in [`Proxy::decide`]. This may have to wait for the body or for a score, and then
//!    starts again. It ends in a [`Permit`] or a refusal (`refusals.rs`).
//! 3. **Rewrite** the head for the upstream (`headers.rs`).
//! 4. **Forward** it, and relay the response (`exchange.rs`).

mod checks;
mod exchange;
mod headers;
mod inspection;
mod locations;
mod pending;
mod permit;
mod problem;
mod proxy;
mod reading;
mod refusals;
mod routing;
mod sse_streams;
mod summary;

use std::{future::ready, rc::Rc};

use futures_util::future::Either;
use http::{Request, Response};
use scopegate_policies::{Decision, Refusal, Route};
use scopegate_protocol::Timestamp;

use self::{
    exchange::{Exchange, RequestBody},
    pending::PendingRequest,
    permit::Permit,
    reading::Reading,
    summary::Summary,
};
pub(crate) use self::{
    exchange::{Interruption, ResponseBody, Tunnel},
    headers::REQUEST_ID,
    problem::Problem,
    proxy::Proxy,
    routing::Routing,
    sse_streams::SseStreams,
};
use crate::{
    connection::{Busy, Connection},
    payload::Payload,
    sessions::Protocol,
};

/// The session has been cut, so the request gets no answer at all.
#[derive(Debug, thiserror::Error)]
#[error("the session has ended")]
pub(crate) struct SessionEnded;

pub(crate) type Answer = Result<Response<ResponseBody>, SessionEnded>;

/// How far a request got without waiting.
enum Progress {
    Answer(Answer),
    Forward(Rc<Exchange>, Request<RequestBody>),
    /// With the setup whose route asked for the wait.
    Wait(Wait, Box<PendingRequest>, Rc<Routing>),
}

/// Why a request has no permit.
enum Halt<'routing> {
    SessionEnded,
    Refuse(Refusal, Option<&'routing Route>),
    /// The body could not be taken into memory.
    Unread(Interruption, &'routing Route),
    Wait(Wait),
}

/// What a decision needs first. A route is given by its index.
enum Wait {
    /// A new score, because the request would be refused for one that is old or missing.
    Score,
    /// The whole body, for a request that would be forwarded to `path`.
    Body { route: usize, path: String },
    /// Another thread, because the body is too long to read between other agents' requests.
    Reader { route: usize, reading: Reading },
    /// The id of a message that is already refused, because its caller waits on an event stream.
    Id { route: usize, refusal: Refusal },
}

impl Proxy {
    /// Decides at once, unless the route needs the body or a new score first.
    pub(crate) fn handle(
        self: &Rc<Self>,
        connection: &Rc<Connection>,
        request: Request<Payload>,
    ) -> impl Future<Output = Answer> + use<> {
        // In HTTP/2 another head may have begun since, so there the stream keeps track.
        if connection.protocol() != Protocol::Http2 {
            connection.activity.head_ended();
        }
        connection.activity.request_received();
        let request = PendingRequest::receive(request, || self.new_id(), &self.telemetry);
        match self.advance(connection, request) {
            Progress::Forward(exchange, request) => Either::Left(exchange.forward(request)),
            Progress::Answer(answer) => Either::Right(Either::Left(ready(answer))),
            progress => Either::Right(Either::Right(Box::pin(
                self.clone().resume(connection.busy(), progress),
            ))),
        }
    }

    /// Takes a request through the stages, as far as it can go without waiting.
    fn advance(
        self: &Rc<Self>,
        connection: &Rc<Connection>,
        mut request: PendingRequest,
    ) -> Progress {
        let (routing, now) = (self.routing(), Timestamp::now());
        let permit = match self.decide(connection, &routing, &mut request, now) {
            Ok(permit) => permit,
            Err(halt) => return self.halt(halt, connection, request, &routing),
        };
        let route = permit.route();
        self.count_allowed(connection, &routing, route, now);
        headers::prepare_request(&mut request, connection, &permit, routing.pool(route).config());
        let transcript = self.begin_transcript(connection, route, &request);
        let (exchange, request) =
            Exchange::start(permit, request, self, connection, &routing, transcript);
        Progress::Forward(exchange, request)
    }

    /// Every check on a request, in order. After a body is read, they all run again.
    fn decide<'routing>(
        &self,
        connection: &Connection,
        routing: &'routing Routing,
        request: &mut PendingRequest,
        now: Timestamp,
    ) -> Result<Permit<'routing>, Halt<'routing>> {
        let Connection { caller, reputation, .. } = connection;
        let conditions =
            connection.conditions(now, self.max_staleness).map_err(|_| Halt::SessionEnded)?;
        loop {
            let asked =
                request.summary.as_request(&request.head.headers, request.decisive_ask.take());
            let decision = routing.policy.evaluate(caller, conditions, asked, request.body_state);
            if checks::objects_to_score(&decision)
                && !request.has_awaited_score
                && reputation.as_ref().is_some_and(|it| it.is_score_due(now))
            {
                return Err(Halt::Wait(Wait::Score));
            }
            let decision = decision.map_err(|(refusal, route)| Halt::Refuse(refusal, route))?;
            let route = decision.route();
            let refuse = |refusal| Halt::Refuse(refusal, Some(route));

            checks::check_head(&request.head, &request.body, route, routing.max_body(route))
                .map_err(refuse)?;
            // The sender pays before any work is done on its body, whatever the body turns out to
            // say.
            if request.in_flight.is_none() {
                let charged = self.charge(connection, &routing.limits, route, &request.summary);
                request.in_flight = Some(charged.map_err(refuse)?);
            }

            match decision {
                Decision::ReadBody { path, .. } => {
                    let path = path.into_owned();
                    request.read_message(connection, route, path)?;
                }
                Decision::Permit(permit) => {
                    if let Some(refusal) = &permit.would_refuse {
                        self.record_shadowed(connection, &request.summary, refusal, route);
                    }
                    let mut permit = Permit::new(permit, &request.head.uri).map_err(refuse)?;
                    let upstream = routing.pool(route).config();
                    request
                        .check_rpc_headers(
                            &mut permit,
                            upstream,
                            caller.agent_id,
                            &self.binding_key,
                        )
                        .map_err(refuse)?;
                    return Ok(permit);
                }
            }
        }
    }

    fn halt(
        &self,
        halt: Halt<'_>,
        connection: &Rc<Connection>,
        request: PendingRequest,
        routing: &Rc<Routing>,
    ) -> Progress {
        let summary = &request.summary;
        let halt = match halt {
            Halt::Refuse(refusal, Some(route)) if self.needs_id(connection, &request) => {
                Halt::Wait(Wait::Id { route: route.index(), refusal })
            }
            Halt::Wait(_) => halt,
            // The caller may send the body that it was asked for, or not (RFC 9110 section 10.1.1).
            _ if request.awaits_continue() && connection.protocol() == Protocol::Http1 => {
                connection.close_soon();
                halt
            }
            _ => halt,
        };
        let answer = match halt {
            Halt::SessionEnded => Err(SessionEnded),
            Halt::Refuse(refusal, route) => Ok(self.refuse(connection, summary, &refusal, route)),
            Halt::Unread(why, route) => Ok(self.refuse_unread(connection, summary, why, route)),
            Halt::Wait(wait) => return Progress::Wait(wait, request.into(), routing.clone()),
        };
        connection.discard(request.body);
        Progress::Answer(answer)
    }

    /// A wait may be long, so after each the request is decided afresh.
    async fn resume(self: Rc<Self>, busy: Busy, mut progress: Progress) -> Answer {
        let connection = busy.connection();
        loop {
            progress = match progress {
                Progress::Answer(answer) => return answer,
                Progress::Forward(exchange, request) => return exchange.forward(request).await,
                Progress::Wait(wait, mut request, routing) => {
                    match self.wait(wait, connection, &routing, &mut request).await {
                        Ok(()) => self.advance(connection, *request),
                        Err(halt) => self.halt(halt, connection, *request, &routing),
                    }
                }
            };
        }
    }

    async fn wait<'routing>(
        &self,
        wait: Wait,
        connection: &Connection,
        routing: &'routing Rc<Routing>,
        request: &mut PendingRequest,
    ) -> Result<(), Halt<'routing>> {
        let Connection { caller, quota, reputation, .. } = connection;
        match wait {
            Wait::Score => {
                request.has_awaited_score = true;
                if let Some(reputation) = reputation {
                    reputation.refresh_score().await;
                }
            }
            Wait::Body { route, path } => {
                let (route, share) = (routing.route(route), self.share(caller.agent_id));
                let limit = routing.max_held_body(route);
                let collected = request.collect_body(share, limit, routing.limits.header_timeout);
                collected.await.map_err(|why| Halt::Unread(why, route))?;
                // After a reload the request may have another route, whose rules are to read it.
                if Rc::ptr_eq(routing, &self.routing()) {
                    request.read_message(connection, route, path)?;
                }
            }
            Wait::Id { route, refusal } => {
                let (route, share) = (routing.route(route), self.share(caller.agent_id));
                request.has_awaited_id = true;
                // The wait takes a place among its agent's requests, or is not made.
                let place = request.in_flight.take();
                if let Ok(_place) = place.map_or_else(|| quota.start_request(&routing.limits), Ok) {
                    request.read_id(route, share, routing.limits.header_timeout).await;
                }
                return Err(Halt::Refuse(refusal, Some(route)));
            }
            Wait::Reader { route, reading } => {
                let read = reading.run_apart(quota, &request.head, &caller.scopes).await;
                // Likewise, another route's rules must read it again.
                if Rc::ptr_eq(routing, &self.routing()) {
                    let route = routing.route(route);
                    let refuse = |refusal| Halt::Refuse(refusal, Some(route));
                    let (message, decisive_ask) = read.map_err(refuse)?;
                    request.accept_message(message, route, &caller.scopes).map_err(refuse)?;
                    request.decisive_ask = decisive_ask;
                }
            }
        }
        Ok(())
    }
}
