//! One link at the outstation's appliance: its keys, its key updates and its error responses.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use baywall_common::rate::Rate;
use baywall_common::{MILLISECOND, Nanos, SECOND};

use crate::auth::Reason;
use crate::auth::chain::{Anchor, Position};
use crate::auth::crypto::{Key, WRAP_CODE};
use crate::auth::objects::{Message, Status};
use crate::auth::status::Counts;
use crate::auth::step::{self, Step};
use crate::auth::terms::{Terms, UpdateKey};
use crate::auth::update::{Challenge, Grant};
use crate::dnp3::Fragment;
use crate::keys::random;
use crate::stage::End;

/// Of error responses. Those that ask for keys have an allowance of their own.
const ERRORS: Rate = Rate::per_second(5);
/// Key status requests within this time get the same challenge, so a flood of them displaces none.
const CHALLENGE_SHARED: Nanos = 250 * MILLISECOND;
/// With `CHALLENGE_SHARED`, this bounds the open challenges.
const CHALLENGE_LIFE: Nanos = 10 * SECOND;

/// The standard's key status codes.
const KEYS_OK: u8 = 1;
const KEYS_NOT_INITIALISED: u8 = 2;

#[derive(Clone, Hash)]
pub struct Link {
    pub terms: Arc<Terms>,
    /// It has had a conversation.
    pub is_used: bool,
    pub started: Option<Nanos>,
    /// The latest broadcast let through to the outstation. No key change undoes it.
    pub last_run: Option<Position>,
    /// The latest challenge sequence number, given out or accepted.
    pub number: u32,
    /// Why the latest key change failed.
    pub failure: Option<Reason>,
    pub counts: Counts,
    session: Option<Session>,
    /// The challenges that a key change may answer, oldest first.
    open: VecDeque<Open>,
    change_number: u32,
    /// The buckets of `ERRORS`.
    errors: [u64; 2],
}

#[derive(Clone, Hash)]
pub struct Session {
    pub control: Key,
    pub anchors: Vec<Anchor>,
    /// The latest challenge that had a good reply, and the latest number accepted since.
    pub answered: Option<(Vec<u8>, u32)>,
    under: UpdateKey,
    until: Nanos,
    confirmation: Vec<u8>,
}

#[derive(Clone, Copy, Hash)]
struct Open {
    number: u32,
    challenge: Challenge,
    at: Nanos,
}

impl Link {
    pub fn new(terms: Arc<Terms>) -> Link {
        Link {
            terms,
            is_used: false,
            started: None,
            last_run: None,
            number: 0,
            failure: None,
            counts: Counts::default(),
            session: None,
            open: VecDeque::new(),
            change_number: 0,
            errors: [0; 2],
        }
    }

    /// Keeps the keys if they still fit.
    pub fn reconfigure(&mut self, terms: Arc<Terms>) {
        let is_alike = terms.summary() == self.terms.summary();
        self.session.take_if(|session| !is_alike || !terms.verifying.contains(&session.under));
        self.terms = terms;
    }

    pub fn session(&self, now: Nanos) -> Option<&Session> {
        self.session.as_ref().filter(|session| now < session.until)
    }

    pub fn session_mut(&mut self, now: Nanos) -> Option<&mut Session> {
        self.session.as_mut().filter(|session| now < session.until)
    }

    /// Whether it has no keys, and none are on their way.
    pub fn is_forgotten(&self, now: Nanos) -> bool {
        self.session(now).is_none() && self.open.back().is_none_or(|open| open.at + SECOND < now)
    }

    /// Sends the paper's KS, or after a key change its KSC.
    pub fn send_status(&mut self, request: &Fragment, step: &mut Step) {
        let (now, open) = (step.now(), self.challenge(step));
        let session = self.session(now);
        let status = Status {
            number: open.number,
            user: self.terms.user(),
            wrap: WRAP_CODE,
            state: if session.is_some() { KEYS_OK } else { KEYS_NOT_INITIALISED },
            mac: if session.is_some() { self.terms.mac().code() } else { 0 },
            challenge: &open.challenge.to_bytes(),
            tag: session.map_or(&[], |session| &session.confirmation),
        };
        let bytes = Message::Status(status).to_bytes(step::sequence(request));
        step.turn.send(End::Client, self.terms.response(bytes));
    }

    /// Steps 7 to 9. A key change closes every challenge, so none made before it can follow it.
    pub fn change_keys(
        &mut self,
        number: u32,
        data: &[u8],
        change: &Fragment,
        step: &mut Step,
    ) -> Result<(), Reason> {
        let now = step.now();
        let open = self.open.iter().find(|it| it.number == number && now < it.at + CHALLENGE_LIFE);
        let challenge = open.ok_or(Reason::Unexpected)?.challenge;
        let opened = Grant::open(&self.terms, challenge, change.bytes(), data);
        // A forgery must not make a working link look broken. A mismatch cannot be forged.
        let is_believed = |reason| reason == Reason::Mismatch || self.session(now).is_none();
        let (grant, under) = match opened {
            Ok(opened) => opened,
            Err(reason) => {
                self.failure = if is_believed(reason) { Some(reason) } else { self.failure };
                return Err(reason);
            }
        };
        if self.failure.take().is_some() || self.counts.key_changes == 0 {
            let detail = || self.terms.detail("keys are agreed with the master's appliance");
            step.turn.record.note("auth.keys_agreed", now, detail);
        }
        self.session = Some(Session {
            confirmation: grant.confirmation(&self.terms, change.bytes()),
            until: now + Nanos::from(grant.life) * SECOND,
            under: under.clone(),
            control: grant.control,
            anchors: grant.anchors,
            answered: None,
        });
        self.open.clear();
        self.counts.key_changes += 1;
        self.send_status(change, step);
        Ok(())
    }

    /// Notes a broadcast that was verified, under this link's key or under that of another link
    /// on the same conversation.
    pub fn note_run(&mut self, reached: &Anchor, now: Nanos) {
        let position = reached.position;
        let is_new_run = self.last_run.replace(position).is_some_and(|it| it.run != position.run);
        self.counts.broadcasts += 1;
        let mut anchors = self.session_mut(now).into_iter().flat_map(|it| &mut it.anchors);
        match anchors.find(|anchor| anchor.position.is_on(position) && anchor.key == reached.key) {
            Some(anchor) if position.index < anchor.position.index => {
                (anchor.position, anchor.value) = (position, reached.value);
            }
            // What ran of the earlier run is now forgotten, so no key for it may stay or come.
            None if is_new_run => {
                self.session.iter_mut().for_each(|session| session.anchors.clear());
                self.open.clear();
            }
            _ => {}
        }
    }

    /// Sends the paper's ErrorResp about a request, unless too many have gone lately.
    pub fn send_error(&mut self, reason: Reason, number: u32, about: &Fragment, step: &mut Step) {
        let level = &mut self.errors[usize::from(reason.asks_for_keys())];
        let bucket = AtomicU64::new(*level);
        let is_admitted = ERRORS.admit(&bucket, step.now());
        *level = bucket.into_inner();
        if is_admitted {
            let (user, code, text) = (self.terms.user(), reason.code(), reason.name().as_bytes());
            let bytes = Message::Error { number, user, code, text }.to_bytes(step::sequence(about));
            step.turn.send(End::Client, self.terms.response(bytes));
        }
    }

    /// Counts and logs a refusal, and tells the far end.
    pub fn refuse(&mut self, reason: Reason, number: u32, request: &Fragment, step: &mut Step) {
        step.deny(&self.terms, reason, request);
        self.send_error(reason, number, request, step);
    }

    #[cfg(test)]
    pub fn forget_errors(&mut self) {
        (self.errors, self.failure) = ([0; 2], None);
    }

    fn challenge(&mut self, step: &mut Step) -> Open {
        let now = step.now();
        if let Some(open) = self.open.back().filter(|open| now < open.at + CHALLENGE_SHARED) {
            return *open;
        }
        self.open.retain(|open| now < open.at + CHALLENGE_LIFE);
        self.change_number = self.change_number.wrapping_add(1);
        let age = now.saturating_sub(*self.started.get_or_insert(now)) / MILLISECOND;
        let age = u32::try_from(age).unwrap_or(u32::MAX);
        let challenge = Challenge { age, nonce: random(step.entropy) };
        let open = Open { number: self.change_number, challenge, at: now };
        self.open.push_back(open);
        open
    }
}
