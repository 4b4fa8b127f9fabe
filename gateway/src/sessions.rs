//! The registry of live sessions, by agent and by certificate serial (CERT 6.3).

use std::{
    future::poll_fn,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    task::Poll,
};

use dashmap::{DashMap, Entry};
use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use scopegate_protocol::{AgentId, cert::Serial};
use tokio_util::sync::CancellationToken;

/// Why the gateway cut a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    CertificateRevoked,
    /// CERT 6.2 ends every session of the agent, whichever certificate it used.
    OtherCertificateRevoked,
    CertificateExpired,
    AgentSuspended,
    AgentReinstated,
    AgentRevoked,
    /// An HTTP/1.1 connection has no other way to stop a response that has begun.
    StreamInterrupted,
    Timeout,
}

impl Cut {
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::CertificateRevoked => "certificate-revoked",
            Self::OtherCertificateRevoked => "other-certificate-revoked",
            Self::CertificateExpired => "certificate-expired",
            Self::AgentSuspended => "agent-suspended",
            Self::AgentReinstated => "agent-reinstated",
            Self::AgentRevoked => "agent-revoked",
            Self::StreamInterrupted => "stream-interrupted",
            Self::Timeout => "timeout",
        }
    }
}

/// The part of one TLS connection that other threads can reach.
pub(crate) struct Session {
    id: u64,
    pub(crate) agent_id: AgentId,
    pub(crate) serial: Serial,
    cut: OnceLock<Cut>,
    task: AtomicWaker,
    closed: CancellationToken,
}

impl Session {
    /// From here on the session starts no request, and its task closes it.
    pub(crate) fn cut(&self, why: Cut) {
        if self.cut.set(why).is_ok() {
            self.task.wake();
        }
    }

    /// Has the connection's task look at its state again.
    pub(crate) fn wake(&self) {
        self.task.wake();
    }

    pub(crate) fn why_cut(&self) -> Option<Cut> {
        self.cut.get().copied()
    }

    /// Completes once the session is cut. Only the connection's own task may wait on this.
    pub(crate) fn until_cut(&self) -> impl Future<Output = Cut> {
        poll_fn(|cx| {
            self.task.register(cx.waker());
            self.why_cut().map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// Completes once the socket is closed and every request on it has been dropped.
    pub(crate) async fn until_closed(&self) {
        self.closed.cancelled().await;
    }
}

type BySerial = HashMap<Serial, HashMap<u64, Arc<Session>>>;

#[derive(Default)]
pub(crate) struct Sessions {
    by_agent: DashMap<AgentId, BySerial, foldhash::fast::RandomState>,
    next_id: AtomicU64,
}

/// Keeps a session in the registry until it is dropped.
pub(crate) struct Registration {
    sessions: Arc<Sessions>,
    session: Arc<Session>,
}

impl Sessions {
    pub(crate) fn register(self: &Arc<Self>, agent_id: AgentId, serial: Serial) -> Registration {
        let session = Arc::new(Session {
            id: self.next_id.fetch_add(1, Ordering::Relaxed),
            agent_id,
            serial,
            cut: OnceLock::new(),
            task: AtomicWaker::new(),
            closed: CancellationToken::new(),
        });
        let mut by_serial = self.by_agent.entry(agent_id).or_default();
        by_serial.entry(serial).or_default().insert(session.id, session.clone());
        Registration { sessions: self.clone(), session }
    }

    /// Cuts every session of one agent, and returns them.
    pub(crate) fn cut_agent(
        &self,
        agent_id: AgentId,
        why: impl Fn(Serial) -> Cut,
    ) -> Vec<Arc<Session>> {
        let sessions: Vec<_> = match self.by_agent.get(&agent_id) {
            Some(by_serial) => by_serial.values().flat_map(HashMap::values).cloned().collect(),
            None => Vec::new(),
        };
        for session in &sessions {
            session.cut(why(session.serial));
        }
        sessions
    }
}

impl std::ops::Deref for Registration {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let Session { id, agent_id, serial, closed, .. } = &*self.session;
        if let Entry::Occupied(mut agent) = self.sessions.by_agent.entry(*agent_id) {
            let by_serial = agent.get_mut();
            if by_serial
                .get_mut(serial)
                .is_some_and(|ids| ids.remove(id).is_some() && ids.is_empty())
            {
                by_serial.remove(serial);
            }
            if by_serial.is_empty() {
                agent.remove();
            }
        }
        closed.cancel();
    }
}

#[cfg(test)]
mod tests {
    use scopegate_protocol::Digest;

    use super::*;

    #[test]
    fn a_cut_reaches_one_agent_and_closed_sessions_leave_nothing_behind() {
        let sessions = Arc::new(Sessions::default());
        let [ours, theirs] = [b"a", b"b"].map(|name| AgentId(Digest::of(name)));
        let serial = Serial::random();
        let open =
            [(ours, serial), (ours, serial), (ours, Serial::random()), (theirs, Serial::random())]
                .map(|(agent_id, serial)| sessions.register(agent_id, serial));

        assert_eq!(sessions.cut_agent(ours, |_| Cut::AgentSuspended).len(), 3);
        assert_eq!(
            open.each_ref().map(|session| session.why_cut().is_some()),
            [true, true, true, false]
        );
        drop(open);
        assert!(sessions.by_agent.is_empty());
    }
}
