//! The Agent Name Service from outside: registering, verifying a server, and following a log.

mod dir;
mod events;
mod index;
mod registrar;
mod report;
mod target;
mod verify;

pub use self::{
    dir::{AnsDir, Kind, Progress, Registered},
    events::{EventStream, Position},
    index::{Index, Listing},
    report::{Level, Outcome, Report, Step},
    target::Target,
    verify::Verifier,
};
