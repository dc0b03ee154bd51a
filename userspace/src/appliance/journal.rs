//! Where the appliance's threads hand in their records.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::record::{Event, Record};
use crate::tally::Tally;

/// Events that wait for the log. Beyond this they are counted and dropped, so that a stuck disk
/// or terminal never holds up a frame.
pub const BACKLOG: usize = 4096;

#[derive(Clone)]
pub struct Journal {
    events: SyncSender<Event>,
    totals: Arc<Totals>,
}

#[derive(Default)]
struct Totals {
    tally: Mutex<Tally>,
    unlogged: AtomicU64,
}

impl Journal {
    pub fn new() -> (Journal, Receiver<Event>) {
        let (events, receiver) = sync_channel(BACKLOG);
        (Journal { events, totals: Arc::default() }, receiver)
    }

    /// Moves a record's events to the log. This never waits.
    pub fn log(&self, record: &mut Record) {
        record.events.drain(..).for_each(|event| self.send(event));
    }

    pub fn send(&self, event: Event) {
        if self.events.try_send(event).is_err() {
            self.count_unlogged();
        }
    }

    pub fn count_unlogged(&self) {
        self.totals.unlogged.fetch_add(1, Relaxed);
    }

    /// Moves a record's events to the log, and its counts to the totals.
    pub fn submit(&self, record: &mut Record) {
        self.log(record);
        record.tally.move_to(&mut self.totals());
    }

    pub fn totals(&self) -> MutexGuard<'_, Tally> {
        self.totals.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The events that the log had no room for.
    pub fn unlogged(&self) -> u64 {
        self.totals.unlogged.load(Relaxed)
    }
}
