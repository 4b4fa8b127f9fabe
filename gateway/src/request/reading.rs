//! Reading the body of a request whose decision depends on it.

use std::sync::Arc;

use bytes::Bytes;
use http::{header::CONTENT_LENGTH, request::Parts};
use scopegate_policies::{
    Body, Message, Refusal, Route, Rules, claimed_scopes, header::AUTHORITY_SCOPE,
};
use scopegate_protocol::{Period, Scope, ScopeSet, Size, mcp, rpc::Kind};

use super::{Halt, PendingRequest, Wait};
use crate::{
    connection::Connection,
    limits::{Quota, Reservation},
    payload::Payload,
    request::inspection::Inspection,
};

/// All that reading a body needs, so that a long one can be read on another thread.
pub(super) struct Reading {
    rules: Option<Arc<Rules>>,
    /// The path that would be forwarded.
    path: String,
    body: Bytes,
}

impl Reading {
    /// As [`Reading::run`], on another thread, and with the message's decisive ask.
    pub(super) async fn run_apart(
        self,
        quota: &Quota,
        head: &Parts,
        committed: &ScopeSet,
    ) -> Result<(Message, Option<usize>), Refusal> {
        let (head, committed) = (head.clone(), committed.clone());
        let read = move || {
            let message = self.run(&head)?;
            let decisive_ask = self.decisive_ask(&message, &head, &committed);
            Ok((message, decisive_ask))
        };
        quota.run_apart(read).await
    }

    fn run(&self, head: &Parts) -> Result<Message, Refusal> {
        let rules = self.rules.as_deref();
        Message::read(rules, &head.method, &self.path, &head.uri, &head.headers, &self.body)
    }

    /// The place of the one ask that decides `message` as all of them would: the first that is
    /// refused, if any is. Checking hundreds of long names is work to keep off the worker too.
    fn decisive_ask(&self, message: &Message, head: &Parts, committed: &ScopeSet) -> Option<usize> {
        let (rules, asks) = (self.rules.as_ref()?, &message.call.as_ref()?.asks);
        let claimed = claimed_scopes(committed, head.headers.get_all(&AUTHORITY_SCOPE));
        let held = claimed.as_ref().unwrap_or(committed);
        let holds = |scope: &Scope| held.contains(scope.as_str().as_bytes());
        let refused = asks.iter().position(|ask| rules.check(ask.kind, &ask.name, holds).is_err());
        refused.or((!asks.is_empty()).then_some(0))
    }
}

impl PendingRequest {
    /// Reads the body as `route` would have it at `path`, unless that needs a wait.
    pub(super) fn read_message<'routing>(
        &mut self,
        connection: &Connection,
        route: &'routing Route,
        path: String,
    ) -> Result<(), Halt<'routing>> {
        let Some(body) = self.body.to_whole() else {
            return Err(Halt::Wait(Wait::Body { route: route.index(), path }));
        };
        let reading = Reading { rules: route.rules().cloned(), path, body };
        if connection.quota.is_long(reading.body.len()) {
            return Err(Halt::Wait(Wait::Reader { route: route.index(), reading }));
        }
        (reading.run(&self.head))
            .and_then(|message| self.accept_message(message, route, &connection.caller.scopes))
            .map_err(|refusal| Halt::Refuse(refusal, Some(route)))
    }

    /// Keeps what the body says, so that the request can be decided again.
    pub(super) fn accept_message(
        &mut self,
        mut message: Message,
        route: &Route,
        committed: &ScopeSet,
    ) -> Result<(), Refusal> {
        self.body_state = Body::Read;
        let claimed = claimed_scopes(committed, self.head.headers.get_all(&AUTHORITY_SCOPE));
        let held = claimed.as_ref().unwrap_or(committed);
        message.check_delegation(|scope| held.contains(scope))?;
        let (Some(call), Some(rules)) = (message.call.take(), route.rules()) else {
            return Ok(());
        };
        let holds = |scope: &Scope| held.contains(scope.as_str().as_bytes());
        if call.asks.first().is_some_and(|ask| ask.name == "initialize")
            && matches!(**rules, Rules::Mcp(_))
            && !route.shadow
            && rules.check(Kind::Method, mcp::OFFER_ROOTS, holds).is_err()
        {
            self.withdraw_roots();
        }
        self.summary.inspection = Some(Inspection::new(call, rules, route));
        Ok(())
    }

    /// Reads an MCP message that has been refused, only so that the refusal can name it. Its sender
    /// has not paid for that, so a long one is left unread.
    pub(super) async fn read_id(&mut self, route: &Route, share: Reservation, within: Period) {
        const MAX_SIZE: Size = Size(16 * 1024);
        if let Some(rules) = route.rules().filter(|rules| matches!(***rules, Rules::Mcp(_)))
            && self.collect_body(share, MAX_SIZE, within).await.is_ok()
            && let Some(body) = self.body.whole()
            && let Ok(call) = mcp::read(&self.head.method, &self.head.headers, body)
        {
            self.summary.inspection = Some(Inspection::new(call, rules, route));
        }
    }

    /// This is a courtesy to the client, whose answer would be refused, so a request too long to be
    /// an honest one is left as it is.
    fn withdraw_roots(&mut self) {
        const MAX_BYTES: usize = 16 * 1024;
        let body = self.body.whole().filter(|body| body.len() <= MAX_BYTES);
        if let Some(edited) = body.and_then(mcp::without_roots) {
            self.head.headers.insert(CONTENT_LENGTH, edited.len().into());
            self.body = Payload::Whole(edited.into());
        }
    }
}
