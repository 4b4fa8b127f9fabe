//! One thread's share of the traffic.
//!
//! No request or connection has a timer. The worker looks over all of them a few times a second,
//! which costs a busy gateway far less.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use http::HeaderValue;
use scopegate_protocol::{Timestamp, key};
use slab::Slab;
use tokio::{
    net::TcpStream,
    sync::mpsc,
    task::spawn_local,
    time::{Instant, MissedTickBehavior},
};

use crate::{
    connection::Connection,
    exchange::Exchange,
    handshake,
    listener::Accepted,
    routing::{Loaded, Routing},
    server::Shared,
};

/// How often deadlines are checked, and so how late one may be noticed.
const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Worker {
    pub(crate) shared: Arc<Shared>,
    pub(crate) routing: Rc<Routing>,
    pub(crate) connections: Roster<Connection>,
    pub(crate) exchanges: Roster<Exchange>,
    next_request_id: Cell<u128>,
}

impl Worker {
    pub(crate) fn new(shared: Arc<Shared>, policy: Arc<Loaded>) -> Rc<Self> {
        Rc::new(Self {
            routing: Routing::new(policy, &shared.metrics).into(),
            shared,
            connections: Roster::default(),
            exchanges: Roster::default(),
            next_request_id: u128::from_be_bytes(key::random()).into(),
        })
    }

    pub(crate) async fn run(self: Rc<Self>, mut inbox: mpsc::Receiver<Accepted>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(accepted) = inbox.recv() => drop(spawn_local(self.clone().serve(accepted))),
                _ = ticks.tick() => self.check_deadlines(),
            }
        }
    }

    /// Unique, though not secret: a random start, counted up from.
    pub(crate) fn new_request_id(&self) -> HeaderValue {
        let id = self.next_request_id.replace(self.next_request_id.get().wrapping_add(1));
        let mut digits = [0; 32];
        hex::encode_to_slice(id.to_be_bytes(), &mut digits).expect("16 bytes make 32 digits");
        HeaderValue::from_bytes(&digits).expect("hex digits are valid in a header")
    }

    async fn serve(self: Rc<Self>, Accepted { tcp, peer, slot }: Accepted) -> Option<()> {
        let tcp = TcpStream::from_std(tcp).ok()?;
        // Boxed, so that an open connection does not go on paying for the handshake's state.
        let (stream, admitted) = Box::pin(handshake::accept(&self.shared, tcp, peer)).await?;
        let (connection, stream) = Connection::open(self, stream, admitted, peer, slot);
        connection.until_cut(crate::http::serve(&connection, stream)).await;
        Some(())
    }

    fn check_deadlines(&self) {
        let (instant, time) = (Instant::now(), Timestamp::now());
        let trust_age = self.shared.trust.age(time);
        self.exchanges.for_each(|exchange| exchange.check_deadlines(instant, trust_age));
        self.connections.for_each(|connection| connection.check_deadlines(instant, time));
        self.routing.pools().iter().for_each(|pool| pool.tidy(instant));
    }
}

/// The live values of one kind on a worker. Each holds its place and gives it up when dropped.
pub(crate) struct Roster<T>(RefCell<Slab<Weak<T>>>);

impl<T> Default for Roster<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> Roster<T> {
    pub(crate) fn add(&self, make: impl FnOnce(usize) -> T) -> Rc<T> {
        Rc::new_cyclic(|weak| {
            let place = self.0.borrow_mut().insert(weak.clone());
            make(place)
        })
    }

    pub(crate) fn remove(&self, place: usize) {
        self.0.borrow_mut().remove(place);
    }

    /// `visit` may drop values, so the list is not borrowed while it runs.
    fn for_each(&self, mut visit: impl FnMut(&T)) {
        let places = self.0.borrow().capacity();
        for place in 0..places {
            let value = self.0.borrow().get(place).and_then(Weak::upgrade);
            if let Some(value) = value {
                visit(&value);
            }
        }
    }
}
