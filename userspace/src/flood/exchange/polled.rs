//! Requests and their responses.
//!
//! A master runs one request at a time, and gives up on it within seconds. A response that was
//! paced would time out, and hold up the controls behind it. So every response ends at once, with
//! the events that the share allows. The source is not confirmed, and offers the others again.

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::{Exchange, Intake, Release, Step};
use crate::dnp3::Fragment;
use crate::flood::backlog::{Admission, Tag};
use crate::flood::events::Contents;
use crate::stage::{End, NEVER};
use crate::wire::dnp3::app::{self, Apdu, CON, FIN, FIR, READ, RESPONSE, SEQUENCE, UNS, after};
use crate::wire::dnp3::library;
use crate::wire::dnp3::objects::Objects;

/// A source that is being kept waiting, and has not answered an event poll by then, has put it off.
const DEFERRED: Nanos = 250 * MILLISECOND;
/// How long a full source is still read, for the answer to a control.
const CONTROL_PATIENCE: Nanos = 5 * SECOND;

#[derive(Default)]
pub struct Polled {
    /// The aggregator's request, until it has a response.
    request: Option<Request>,
    /// A later one to several sources. It becomes the request if this source answers it.
    pub overheard: Option<Fragment>,
    /// The bytes of its latest request, to know a retry by.
    previous: Vec<u8>,
    /// The headers of the latest READ that ask for present values.
    statics: Vec<u8>,
    /// The FIR bit and the number of the fragment that the source should send next.
    expected: Option<u8>,
    /// A bit for each request number that has been answered with other than the source's response.
    answered: u16,
    /// The number of the fragment with which the aggregator expects its response to go on.
    continuation: Option<u8>,
    /// The fragment that the aggregator must confirm before the source may be.
    gate: Option<u8>,
    reread: Reread,
}

#[derive(Clone, Copy)]
struct Request {
    sequence: u8,
    at: Nanos,
    is_control: bool,
    reads_events: bool,
}

/// A source sends present values after its events, in fragments that it will not send without a
/// confirm. When the events are cut short, those values are read on their own and joined on.
#[derive(Clone, Copy, Default, PartialEq)]
enum Reread {
    #[default]
    No,
    AfterConfirm,
    Sent,
}

impl Polled {
    pub fn is_gated(&self) -> bool {
        self.gate.is_some()
    }

    pub fn expect_more(&mut self, sequence: u8) {
        self.expected = Some(sequence);
    }

    /// Whether it is the fragment that the source should send next.
    fn is_in_turn(&self, response: &Apdu<'_>) -> bool {
        self.expected.is_none_or(|expected| expected == response.control & (FIR | SEQUENCE))
    }

    /// Whether the aggregator has yet to get a fragment in its place.
    fn is_awaited(&self, response: &Apdu<'_>) -> bool {
        match response.has(FIR) {
            true => self.answered & 1 << response.sequence() == 0,
            false => self.continuation == Some(response.sequence()),
        }
    }

    /// The overheard request, if this begins its answer and cannot be that of the source's own.
    fn take_overheard(&mut self, response: &Apdu<'_>) -> Option<Fragment> {
        self.overheard.take_if(|overheard| {
            let sequence = overheard.bytes()[0] & SEQUENCE;
            response.control & (FIR | SEQUENCE) == FIR | sequence
                && self.request.is_none_or(|own| own.sequence != sequence)
        })
    }

    fn expect_first(&mut self, sequence: u8) {
        self.expected = Some(FIR | sequence);
        self.answered &= !(1 << sequence);
    }
}

impl Exchange {
    pub fn awaits_control(&self) -> bool {
        self.polled.request.is_some_and(|request| request.is_control)
    }

    pub(super) fn begin_poll(&mut self, fragment: &Fragment, request: &Apdu<'_>, now: Nanos) {
        let (sequence, is_retry) = (request.sequence(), self.polled.previous == fragment.bytes());
        // A master that moves on without confirming has not taken the piece.
        let is_dropped = |tag: Tag| tag & UNS == 0 && !(is_retry && tag == sequence);
        if self.piece.as_ref().is_some_and(|piece| is_dropped(piece.tag)) {
            self.recall();
        }
        self.backlog.withdraw(false);

        let polled = &mut self.polled;
        fragment.bytes().clone_into(&mut polled.previous);
        polled.overheard = None;
        polled.statics.clear();
        let mut reads_events = false;
        for objects in request.headers().flatten().filter(|_| request.function == READ) {
            if names_events(&objects) {
                reads_events = true;
            } else {
                polled.statics.extend(objects.bytes);
            }
        }
        let is_control = app::is_control(request.function);
        polled.request = Some(Request { sequence, at: now, is_control, reads_events });
        polled.expect_first(sequence);
        (polled.continuation, polled.gate, polled.reread) = (None, None, Reread::No);
    }

    pub(super) fn polled_response(
        &mut self,
        fragment: &Fragment,
        response: &Apdu<'_>,
        Contents { events, rest }: Contents,
        step: &mut Step,
    ) {
        if let Some(overheard) = self.polled.take_overheard(response)
            && let Ok(request) = Apdu::parse(overheard.bytes())
        {
            self.begin_poll(&overheard, &request, step.turn.now);
        }
        let is_awaited = self.polled.is_awaited(response);
        if !self.polled.is_in_turn(response) {
            if !events.is_empty() {
                // It is no longer the response that the source wants confirmed.
                self.admit(response, events, step);
                self.backlog.withdraw(false);
            } else if is_awaited {
                step.turn.send(End::Client, fragment.clone());
            }
            return;
        }
        let intake = self.admit(response, events, step);
        if response.control & (FIN | CON) == 0 && self.polled.expected.is_some() {
            self.polled.expect_more(after(response.sequence()));
        }
        if is_awaited && !matches!(intake.admission, Admission::Confirmed) {
            self.answer(fragment, response, rest, &intake, step);
        }
    }

    /// Sends the aggregator the fragment that it awaits, with the events that the share allows.
    fn answer(
        &mut self,
        fragment: &Fragment,
        response: &Apdu<'_>,
        mut rest: Vec<u8>,
        intake: &Intake,
        step: &mut Step,
    ) {
        let (sequence, has_events) = (response.sequence(), intake.count > 0);
        let request = self.polled.request.take();
        if self.resend(sequence, request.is_some(), step) {
            return;
        }
        if has_events && self.has_stale_piece(step.turn.now) {
            self.recall();
        }
        let takes_events = has_events || request.is_some_and(|request| request.reads_events);
        let release =
            if takes_events { self.release(rest.len(), step) } else { Release::default() };

        let mut control = response.control;
        if std::mem::take(&mut self.polled.reread) == Reread::Sent {
            control &= !FIR;
        }
        // While any of its events wait, the source gets no confirm, and so sends no next fragment.
        let is_refused = matches!(intake.admission, Admission::Refused);
        if response.has(CON) && (is_refused || self.backlog.holds_latest()) {
            if response.has(FIN) || self.polled.statics.is_empty() {
                control = control & !CON | FIN;
            } else {
                self.polled.reread = Reread::AfterConfirm;
                rest.clear();
            }
            self.polled.answered |= u16::from(request.is_some()) << sequence;
        }
        control |= if release.wants_confirm { CON } else { 0 };
        self.polled.gate = (control & CON != 0).then_some(sequence);
        self.polled.continuation = (control & FIN == 0).then_some(after(sequence));

        let is_whole = release.count == intake.count && (!has_events || intake.is_alone);
        let fragment = match is_whole && control == response.control {
            true => fragment.clone(),
            false => self.compose(control, RESPONSE, &[&release.objects, &rest]),
        };
        self.send_piece(fragment, &release, step);
    }

    /// Says whether the confirm was awaited.
    pub(super) fn poll_confirmed(&mut self, tag: Tag, step: &mut Step) -> bool {
        let polled = &mut self.polled;
        let is_awaited = polled.gate.take_if(|gate| *gate == tag).is_some();
        if is_awaited && polled.reread == Reread::AfterConfirm {
            let sequence = after(tag);
            let read = [vec![FIR | FIN | sequence, READ], std::mem::take(&mut polled.statics)];
            polled.expect_first(sequence);
            polled.reread = Reread::Sent;
            self.backlog.withdraw(false);
            step.turn.send(End::Server, Fragment::new(self.master, self.outstation, read.concat()));
        }
        is_awaited
    }

    pub(super) fn poll_deadline(&self) -> Nanos {
        let is_kept_waiting = self.is_full() || self.backlog.holds_unsolicited();
        match self.polled.request {
            Some(Request { is_control: true, at, .. }) => at + CONTROL_PATIENCE,
            Some(Request { reads_events: true, at, .. })
                if is_kept_waiting && self.polled.statics.is_empty() =>
            {
                at + DEFERRED
            }
            _ => NEVER,
        }
    }

    /// Answers a deferred event poll in the source's place. Its own answer, when that comes, only
    /// adds to the backlog.
    pub(super) fn poll_overdue(&mut self, step: &mut Step) {
        let is_due = self.poll_deadline() <= step.turn.now;
        let Some(Request { sequence, is_control: false, .. }) =
            self.polled.request.take_if(|_| is_due)
        else {
            return;
        };
        self.polled.answered |= 1 << sequence;
        if !self.resend(sequence, true, step) {
            let release = self.release(0, step);
            let control = FIR | FIN | sequence | if release.wants_confirm { CON } else { 0 };
            let fragment = self.compose(control, RESPONSE, &[&release.objects]);
            self.send_piece(fragment, &release, step);
        }
    }

    /// Says whether that response is already a piece. If the aggregator `has_asked` again it gets
    /// the same bytes, since its confirm could be for either copy.
    fn resend(&mut self, sequence: u8, has_asked: bool, step: &mut Step) -> bool {
        let Some(piece) = self.piece.as_ref().filter(|piece| piece.tag == sequence) else {
            return false;
        };
        if has_asked {
            let is_final = piece.fragment.bytes()[0] & FIN != 0;
            self.polled.gate = Some(sequence);
            self.polled.continuation = (!is_final).then_some(after(sequence));
            if !is_final && self.backlog.holds_latest() {
                self.polled.reread = Reread::AfterConfirm;
            }
            step.turn.send(End::Client, piece.fragment.clone());
        }
        true
    }
}

fn names_events(objects: &Objects<'_>) -> bool {
    library::is_event(objects.group) || (objects.group == library::CLASS && objects.variation > 1)
}
