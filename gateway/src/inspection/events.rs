//! An MCP event stream, passed on an event at a time with its listings filtered.

use std::{
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::Body;
use scopegate_protocol::sse::{self, Events};

use crate::{
    budget::Share,
    exchange::{Exchange, Interruption, ResponseBody},
};

pub(crate) struct FilteredEvents {
    body: ResponseBody,
    events: Events,
    /// The room for the event that is arriving.
    share: Share,
    exchange: Rc<Exchange>,
}

impl FilteredEvents {
    pub(super) fn new(body: ResponseBody, exchange: &Rc<Exchange>) -> Self {
        Self {
            body,
            events: Events::default(),
            share: exchange.connection().share(),
            exchange: exchange.clone(),
        }
    }

    /// An event that the stream's end leaves unfinished is dropped, as a client would drop it.
    pub(crate) fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Interruption>>> {
        loop {
            if let Some(event) = self.events.next_event() {
                let share = std::mem::replace(&mut self.share, self.exchange.connection().share());
                return Poll::Ready(Some(self.filter(event).map(|event| share.hold(event))));
            }
            let Some(frame) = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()? else {
                return Poll::Ready(None);
            };
            self.events.push(frame.data_ref().map_or(&[], |data| data));
            if !self.share.grow_to(self.events.unfinished().len()) {
                let why = self.exchange.interrupt(Interruption::ResponseOverBudget);
                return Poll::Ready(Some(Err(why)));
            }
        }
    }

    fn filter(&self, event: Bytes) -> Result<Bytes, Interruption> {
        let (Some(inspection), Some(data)) =
            (&self.exchange.summary().inspection, sse::field(&event, "data"))
        else {
            return Ok(event);
        };
        match inspection.filter(&self.exchange, &data) {
            Ok(filtered) => Ok(filtered.map(|data| sse::with_data(&event, &data)).unwrap_or(event)),
            Err(why) => Err(self.exchange.unreadable_response(why)),
        }
    }
}
