//! One conversation between an aggregator and a source, with the limiter between them.
//!
//! A response that fits its source's share passes as it is. Of one that does not, the aggregator
//! gets a piece at a time, and confirms each before the next is sent. The source gets its confirm
//! when the last piece has had one. Requests always pass at once.

mod polled;
mod unsolicited;

use baywall_common::{Nanos, SECOND};

use self::polled::Polled;
use self::unsolicited::Unsolicited;
use super::Reason;
use super::backlog::{Admission, Backlog, Tag, tag_of};
use super::buffer::Account;
use super::events::{Contents, Event, Writer};
use super::quota::Grant;
use crate::dnp3::Fragment;
use crate::stage::{End, NEVER, Turn};
use crate::wire::dnp3::app::{self, Apdu, CON, FIN, FIR, SEQUENCE, UNS};

/// A piece that has gone unconfirmed for so long was lost or ignored.
const STALE: Nanos = 2 * SECOND;
/// Every master takes a fragment of this size, which fills one link frame.
const SMALLEST_FRAGMENT: usize = 249;
const RESPONSE_HEADER: usize = 4;
/// The indications that events of class 1, 2 or 3 are ready.
const IIN1_CLASSES: u8 = 0x0e;
/// Event buffer overflow and corrupt configuration. The other bits are about one request.
const IIN2_STANDING: u8 = 0x28;

pub struct Exchange {
    master: u16,
    outstation: u16,
    backlog: Backlog,
    /// The one fragment with events that the aggregator has yet to confirm.
    piece: Option<Piece>,
    polled: Polled,
    unsolicited: Unsolicited,
    /// The source's latest indications.
    iin: [u8; 2],
    /// The source is set up for what its master can take, so no piece is longer than its longest.
    longest: usize,
    /// When to ask again for the events that the quota has refused.
    retry_at: Nanos,
    /// The source's latest events were not polled, or asked for no confirm, so only a closed
    /// window makes it wait.
    is_pushing: bool,
}

/// What an exchange may use during one turn.
pub struct Step<'a, 'b, 'c> {
    pub account: &'a mut Account<'b>,
    pub turn: &'a mut Turn<'c, Fragment>,
}

/// A fragment with events, on its way to the aggregator.
struct Piece {
    tag: Tag,
    fragment: Fragment,
    sent_at: Nanos,
}

/// What became of a response's events.
struct Intake {
    admission: Admission,
    count: usize,
    /// They are all new and no others wait, so the response may yet pass as it is.
    is_alone: bool,
}

/// Events that have been paid for, to be sent in this turn.
#[derive(Default)]
struct Release {
    count: usize,
    objects: Vec<u8>,
    wants_confirm: bool,
}

impl Exchange {
    pub fn new(master: u16, outstation: u16, backlog: Backlog) -> Exchange {
        Exchange {
            master,
            outstation,
            backlog,
            piece: None,
            polled: Polled::default(),
            unsolicited: Unsolicited::default(),
            iin: [0; 2],
            longest: SMALLEST_FRAGMENT,
            retry_at: NEVER,
            is_pushing: false,
        }
    }

    pub fn request(&mut self, fragment: &Fragment, request: &Apdu<'_>, step: &mut Step) {
        if request.function == app::CONFIRM {
            return self.confirm(fragment, request.control & (UNS | SEQUENCE), step);
        }
        if begins_poll(request) {
            self.begin_poll(fragment, request, step.turn.now);
        }
        self.unsolicited.is_enabled &= request.function != app::DISABLE_UNSOLICITED;
        step.turn.send(End::Server, fragment.clone());
        self.advance(None, step);
    }

    /// Notes a request that has gone to several sources, and that this one may ignore.
    pub fn overhear(&mut self, fragment: &Fragment, request: &Apdu<'_>) {
        if begins_poll(request) {
            self.polled.overheard = Some(fragment.clone());
        }
        self.unsolicited.is_enabled &= request.function != app::DISABLE_UNSOLICITED;
    }

    pub fn response(
        &mut self,
        fragment: &Fragment,
        response: &Apdu<'_>,
        contents: Contents,
        step: &mut Step,
    ) {
        self.iin = response.iin.unwrap_or_default();
        self.backlog.hear(self.iin, !contents.events.is_empty());
        self.longest = self.longest.max(fragment.bytes().len());
        if response.function == app::RESPONSE {
            self.polled_response(fragment, response, contents, step);
        } else {
            self.unsolicited_response(fragment, response, contents.events, step);
        }
        self.iin[1] &= IIN2_STANDING;
        self.advance(None, step);
    }

    pub fn deadline(&self) -> Nanos {
        self.retry_at.min(self.poll_deadline())
    }

    pub fn poll(&mut self, step: &mut Step) {
        self.poll_overdue(step);
        self.advance(None, step);
    }

    pub fn is_full(&self) -> bool {
        self.is_pushing && self.backlog.is_full()
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// Gives up the backlog, for a conversation in which no confirm is pending.
    pub fn hand_over(&mut self) -> Backlog {
        self.recall();
        self.backlog.withdraw(false);
        self.backlog.withdraw(true);
        std::mem::take(&mut self.backlog)
    }

    fn confirm(&mut self, fragment: &Fragment, tag: Tag, step: &mut Step) {
        let is_for_piece = self.piece.take_if(|piece| piece.tag == tag).is_some();
        if is_for_piece {
            self.backlog.deliver();
        }
        // Both must hear of it.
        let is_awaited = self.null_confirmed(fragment, tag, step) | self.poll_confirmed(tag, step);
        // Any other could make the source forget events that the aggregator has not seen.
        let is_harmless =
            self.backlog.is_idle() && (tag & UNS == 0 || self.unsolicited.is_in_step());
        if !is_for_piece && !is_awaited && is_harmless {
            step.turn.send(End::Server, fragment.clone());
        }
        self.advance(Some(fragment), step);
    }

    /// Sends the next unsolicited piece and the confirms that are due. The aggregator's own
    /// `confirm` passes unchanged if it is one of them.
    fn advance(&mut self, confirm: Option<&Fragment>, step: &mut Step) {
        if self.retry_at <= step.turn.now || !self.unsolicited.is_enabled {
            self.retry_at = NEVER;
        }
        self.push(step);
        let is_gated = self.polled.is_gated();
        while let Some(tag) = self.backlog.confirmable(|tag| tag & UNS != 0 || !is_gated) {
            if let Some(next) = self.backlog.confirm(tag, step.turn.now) {
                self.polled.expect_more(next);
            }
            self.send_confirm(tag, confirm, step);
        }
    }

    /// Takes a response's events into the backlog.
    fn admit(&mut self, response: &Apdu<'_>, events: Vec<Event>, step: &mut Step) -> Intake {
        let (now, count) = (step.turn.now, events.len());
        let is_first = self.backlog.waiting().len() == 0;
        if count > 0 {
            self.is_pushing = response.function != app::RESPONSE || !response.has(CON);
        }
        let admission = self.backlog.offer(response, events, now);
        match admission {
            Admission::Taken(new) => {
                let events = self.backlog.waiting().rev().take(new);
                step.account.count(events.map(|event| event.kind), step.turn.record);
            }
            Admission::Confirmed => self.send_confirm(tag_of(response), None, step),
            Admission::Refused => {
                step.account.measure(count as u64, step.turn.record);
                let fate = match response.has(CON) {
                    true => "they are not confirmed, so the source keeps them",
                    false => "it asked for no confirm, so they are lost",
                };
                step.turn.record.deny(Reason::BacklogFull, now, || {
                    step.account.detail(format!("no room to hold more events; {fate}"))
                });
            }
        }
        let is_alone = is_first && matches!(admission, Admission::Taken(new) if new == count);
        Intake { admission, count, is_alone }
    }

    /// Pays for as many waiting events as the share allows, and as fit beside `beside` bytes.
    fn release(&mut self, beside: usize, step: &mut Step) -> Release {
        if self.piece.is_some() || self.backlog.waiting().len() == 0 {
            return Release::default();
        }
        let room = self.longest.saturating_sub(RESPONSE_HEADER + beside);
        let (mut writer, mut kinds) = (Writer::default(), Vec::new());
        for event in self.backlog.waiting() {
            writer.push(event);
            if writer.bytes.len() > room && (beside > 0 || !kinds.is_empty()) {
                break;
            }
            kinds.push(event.kind);
        }
        let Grant { events: count, retry_at } = step.account.grant(&kinds, step.turn.record);
        // Looking once a second notices a reload.
        self.retry_at = retry_at.map_or(NEVER, |at| at.min(step.turn.now + SECOND));
        let mut writer = Writer::default();
        self.backlog.waiting().take(count).for_each(|event| writer.push(event));
        Release { count, objects: writer.bytes, wants_confirm: self.backlog.send(count) }
    }

    /// Sends the aggregator a fragment, which has the events of `release`.
    fn send_piece(&mut self, fragment: Fragment, release: &Release, step: &mut Step) {
        if release.count > 0 {
            match Apdu::parse(fragment.bytes()).ok().filter(|piece| piece.has(CON)) {
                Some(piece) => {
                    let (tag, fragment) = (tag_of(&piece), fragment.clone());
                    self.piece = Some(Piece { tag, fragment, sent_at: step.turn.now });
                }
                None => self.backlog.deliver(),
            }
        }
        step.turn.send(End::Client, fragment);
    }

    /// While events wait, an indication that more are ready would only make a master poll in vain.
    fn compose(&self, control: u8, function: u8, objects: &[&[u8]]) -> Fragment {
        let hidden = if self.backlog.waiting().len() > 0 { IIN1_CLASSES } else { 0 };
        let mut bytes = vec![control, function, self.iin[0] & !hidden, self.iin[1]];
        objects.iter().for_each(|objects| bytes.extend(*objects));
        Fragment::new(self.outstation, self.master, bytes)
    }

    fn send_confirm(&self, tag: Tag, original: Option<&Fragment>, step: &mut Step) {
        let header = [FIR | FIN | tag, app::CONFIRM];
        let original = original.filter(|original| original.bytes().starts_with(&header)).cloned();
        let own = || Fragment::new(self.master, self.outstation, header.into());
        step.turn.send(End::Server, original.unwrap_or_else(own));
    }

    fn recall(&mut self) {
        self.piece = None;
        self.backlog.recall();
    }

    fn has_stale_piece(&self, now: Nanos) -> bool {
        self.piece.as_ref().is_some_and(|piece| now >= piece.sent_at + STALE)
    }
}

/// The reply to a challenge belongs to the request before it.
fn begins_poll(request: &Apdu<'_>) -> bool {
    app::is_answered(request.function) && request.function != app::AUTHENTICATE_REQUEST
}
