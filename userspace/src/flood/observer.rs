//! Monitor mode and captures: every fragment passes, and the quota says what would have waited.

use std::collections::VecDeque;

use baywall_common::Nanos;

use super::backlog::{Admission, Backlog};
use super::buffer::Account;
use super::events::Contents;
use crate::policy::EventType;
use crate::record::Record;
use crate::wire::dnp3::app::{self, Apdu, SEQUENCE, UNS};

/// About what a source could have had held before it was pushed back.
const MAX_WAITING: usize = 2048;

#[derive(Default)]
pub struct Observer {
    /// Only tells new events from repeats, by the devices' own confirms.
    backlog: Backlog,
    waiting: VecDeque<Option<EventType>>,
    pub retry_at: Option<Nanos>,
}

impl Observer {
    pub fn request(&mut self, request: &Apdu<'_>, now: Nanos) {
        if request.function == app::CONFIRM {
            self.backlog.confirm(request.control & (UNS | SEQUENCE), now);
        } else {
            self.backlog.withdraw(false);
        }
    }

    /// Returns how many events could not even have waited here.
    pub fn response(
        &mut self,
        response: &Apdu<'_>,
        contents: Contents,
        account: &mut Account<'_>,
        now: Nanos,
        record: &mut Record,
    ) -> usize {
        self.backlog.hear(response.iin.unwrap_or_default(), !contents.events.is_empty());
        if let Admission::Taken(new) = self.backlog.offer(response, contents.events, now) {
            account.count(self.backlog.waiting().map(|event| event.kind), record);
            self.waiting.extend(self.backlog.waiting().map(|event| event.kind));
            self.backlog.send(new);
            self.backlog.deliver();
        }
        self.release(account, record);
        self.waiting.drain(self.waiting.len().min(MAX_WAITING)..).count()
    }

    pub fn release(&mut self, account: &mut Account<'_>, record: &mut Record) {
        let grant = account.grant(self.waiting.make_contiguous(), record);
        self.waiting.drain(..grant.events);
        self.retry_at = grant.retry_at;
    }

    pub fn held(&self) -> usize {
        self.waiting.len()
    }
}
