//! One link at the master's appliance: its key updates, and the broadcasts that it is owed.

use std::collections::VecDeque;
use std::sync::Arc;

use baywall_common::{MILLISECOND, Nanos, SECOND};
use subtle::ConstantTimeEq;

use super::MAX_WAIT;
use super::group::{Group, Signed};
use super::keys::Keys;
use crate::auth::Reason;
use crate::auth::chain::{Anchor, Position, Scheme};
use crate::auth::crypto::Key;
use crate::auth::objects::Status;
use crate::auth::reason::Alert;
use crate::auth::status::Counts;
use crate::auth::step::Step;
use crate::auth::terms::Terms;
use crate::auth::update::{Challenge, Grant, MAX_ANCHORS};
use crate::record::Detail;
use crate::stage::End;

/// A key update message that is unanswered for this long has failed.
const RETRY: Nanos = SECOND;
/// After this many failures in a row, a link that nothing waits for tries only every `SLOW_RETRY`.
const QUICK_TRIES: u32 = 5;
const SLOW_RETRY: Nanos = 10 * SECOND;
/// Sent broadcasts that are kept for a verifier that turns out to lack their key.
const MAX_SENT: usize = 32;

#[derive(Clone, Hash)]
pub struct Link {
    pub terms: Arc<Terms>,
    /// Its place among the signer's groups.
    pub group: Option<usize>,
    /// The connection that carries its key updates: the one on which the master last spoke.
    pub carrier: Option<u64>,
    /// The latest broadcast that the master has sent on it, or that came before its connection.
    pub had: Option<Position>,
    /// Why the latest key change failed.
    pub failure: Option<Reason>,
    pub counts: Counts,
    /// It has had a conversation.
    pub is_used: bool,
    /// The latest key status request went by a way on which no answer can come.
    pub is_asked_in_vain: bool,
    keys: Option<Keys>,
    phase: Phase,
    /// When the phase began.
    since: Nanos,
    failures: u32,
    /// Which of the update keys to use.
    key_choice: usize,
    /// The latest keys sent, with the tag that will confirm them.
    offer: Option<(Keys, Vec<u8>)>,
    /// Some verifier may have had a chain from this link.
    has_offered: bool,
    /// Broadcasts that wait in a conversation, oldest first.
    owed: VecDeque<Arc<Signed>>,
    sent: VecDeque<Arc<Signed>>,
    /// Broadcasts that were sent, and that the verifier says it had no key for.
    missed: VecDeque<Arc<Signed>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Phase {
    Idle,
    /// The key status request is out.
    Asked,
    /// The key change is out.
    Offered,
    /// Waiting to try again.
    Failed,
}

impl Link {
    pub fn new(terms: Arc<Terms>) -> Link {
        Link {
            terms,
            group: None,
            carrier: None,
            had: None,
            failure: None,
            counts: Counts::default(),
            is_used: false,
            is_asked_in_vain: false,
            keys: None,
            phase: Phase::Idle,
            since: 0,
            failures: 0,
            key_choice: 0,
            offer: None,
            has_offered: false,
            owed: VecDeque::new(),
            sent: VecDeque::new(),
            missed: VecDeque::new(),
        }
    }

    /// Keeps the keys if they still fit.
    pub fn reconfigure(&mut self, terms: Arc<Terms>) {
        let is_alike = terms.summary() == self.terms.summary();
        if !is_alike || terms.signing != self.terms.signing {
            self.keys.take_if(|keys| !is_alike || !terms.signing.contains(&keys.under));
            (self.phase, self.offer, self.key_choice) = (Phase::Idle, None, 0);
        }
        self.terms = terms;
    }

    /// A new connection may lead to a verifier that has restarted, so it begins with new keys.
    pub fn connect(&mut self, conversation: u64, group: Option<&Group>) {
        (self.carrier, self.had) = (Some(conversation), group.map(Group::position));
        (self.keys, self.offer, self.phase, self.failures) = (None, None, Phase::Idle, 0);
        self.sent.clear();
        self.missed.clear();
    }

    pub fn has_keys(&self, now: Nanos) -> bool {
        self.keys.as_ref().is_some_and(|keys| now < keys.since + self.terms.signing_life())
    }

    /// The keys for a critical request. There are none during a key update, which might otherwise
    /// come between a request and its reply.
    pub fn session(&mut self, now: Nanos) -> Option<&mut Keys> {
        let is_usable = self.phase == Phase::Idle && self.has_keys(now);
        self.keys_mut().filter(|_| is_usable)
    }

    pub fn keys_mut(&mut self) -> Option<&mut Keys> {
        self.keys.as_mut()
    }

    pub fn drop_keys(&mut self) {
        self.keys = None;
    }

    /// When [`Link::poll`] is next due.
    pub fn deadline(&self, group: Option<&Group>, is_awaited: bool) -> Nanos {
        match (self.phase, &self.keys) {
            (Phase::Idle, Some(keys)) if !self.lacks_chain(keys, group) => {
                keys.since + self.terms.link.auth.key_change_every
            }
            (Phase::Idle, _) => 0,
            (Phase::Failed, _) if self.failures >= QUICK_TRIES && !is_awaited => {
                self.since + SLOW_RETRY
            }
            _ => self.since + RETRY,
        }
    }

    /// True if the caller is to send a key status request.
    pub fn poll(&mut self, group: Option<&Group>, is_awaited: bool, step: &mut Step) -> bool {
        let now = step.now();
        if matches!(self.phase, Phase::Asked | Phase::Offered) && self.since + RETRY <= now {
            self.fail(Reason::Unanswered, step);
        }
        let is_due = self.deadline(group, is_awaited) <= now;
        if is_due {
            (self.phase, self.since) = (Phase::Asked, now);
        }
        is_due
    }

    /// Takes the paper's KS or KSC. One that nothing waits for is the answer to a request that
    /// was repeated, or broadcast for another link's sake.
    pub fn hear_status(
        &mut self,
        status: Status<'_>,
        group: Option<&Group>,
        step: &mut Step,
    ) -> Result<(), Reason> {
        let challenge = Challenge::parse(status.challenge).ok_or(Reason::Malformed)?;
        if let Some((keys, _)) = self.offer.take_if(|(_, tag)| tag.ct_eq(status.tag).into()) {
            self.confirm(keys, step);
        } else if self.phase == Phase::Asked {
            self.offer(status.number, challenge, group, step);
        }
        Ok(())
    }

    /// Takes the paper's ErrorResp. Anyone can forge one, so the most it does is renew the keys.
    pub fn hear_error(&mut self, reason: Reason, number: u32, step: &mut Step) {
        if reason.asks_for_keys() {
            if let Some(first) = self.sent.iter().rposition(|sent| sent.position.index == number) {
                self.missed.extend(self.sent.drain(first..));
                self.missed.drain(..self.missed.len().saturating_sub(MAX_SENT));
            }
            self.keys = None;
            // A request may have been lost while the verifier was down. Now it is up.
            if self.failure == Some(Reason::Unanswered) && self.phase != Phase::Offered {
                self.phase = Phase::Idle;
            }
        } else if reason == Reason::WrongKey && self.phase == Phase::Offered {
            self.key_choice = (self.key_choice + 1) % self.terms.signing.len();
            if self.key_choice == 0 { self.fail(reason, step) } else { self.phase = Phase::Idle }
        } else if matches!(reason, Reason::Mismatch | Reason::UnknownUser)
            && matches!(self.phase, Phase::Asked | Phase::Offered)
        {
            self.fail(reason, step);
        } else if let Some(keys) = &mut self.keys {
            keys.forget_challenge();
        }
    }

    /// Whether its verifier can check this broadcast, and has had all that came before it.
    pub fn can_take(&self, signed: &Signed, now: Nanos) -> bool {
        self.missed.is_empty() && self.reaches(signed, now)
    }

    pub fn owe(&mut self, signed: &Arc<Signed>) {
        self.owed.push_back(signed.clone());
    }

    pub fn is_owed(&self, signed: &Signed) -> bool {
        self.owed.iter().any(|owed| owed.position == signed.position)
    }

    /// The broadcast waits no longer. Gives it back if it was owed.
    pub fn settle(&mut self, signed: &Signed) -> Option<Arc<Signed>> {
        let place = self.owed.iter().position(|owed| owed.position == signed.position)?;
        self.owed.remove(place)
    }

    pub fn note_sent(&mut self, signed: Arc<Signed>) {
        if let Some(keys) = &mut self.keys {
            keys.advance(Scheme::of(&self.terms.link), signed.position);
        }
        if self.sent.len() == MAX_SENT {
            self.sent.pop_front();
        }
        self.sent.push_back(signed);
        self.counts.broadcasts += 1;
    }

    fn reaches(&self, signed: &Signed, now: Nanos) -> bool {
        let scheme = Scheme::of(&self.terms.link);
        self.has_keys(now) && self.keys.iter().any(|keys| keys.reach(scheme, signed.position))
    }

    fn lacks_chain(&self, keys: &Keys, group: Option<&Group>) -> bool {
        let Some(group) = group else { return false };
        match self.missed.front().or(self.owed.front()) {
            Some(first) => !keys.reach(group.scheme, first.position),
            None => !group.chains().all(|chain| keys.has_chain(chain.position)),
        }
    }

    /// Steps 4 to 6.
    fn offer(&mut self, number: u32, challenge: Challenge, group: Option<&Group>, step: &mut Step) {
        let now = step.now();
        // A verifier that started after a broadcast was signed cannot know whether it has run.
        let started = now.saturating_sub(Nanos::from(challenge.age) * MILLISECOND);
        let is_safe = |signed: &Arc<Signed>| !self.has_offered || signed.at >= started;
        self.owed.retain(is_safe);
        self.missed.retain(|signed| signed.at >= started && now < signed.at + MAX_WAIT);
        let (control, monitor) = (Key::random(step.entropy), Key::random(step.entropy));
        let anchors = group.map_or(Vec::new(), |group| self.anchors(group));
        let grant = Grant { life: self.terms.verifying_life(), control, monitor, anchors };
        let key = &self.terms.signing[self.key_choice];
        let change = grant.seal(&self.terms, key, number, challenge);
        self.offer = Some((Keys::new(&grant, key, now), grant.confirmation(&self.terms, &change)));
        (self.keys, self.phase, self.since, self.has_offered) = (None, Phase::Offered, now, true);
        step.turn.send(End::Server, self.terms.request(change));
    }

    /// The first chains that the link needs, each from just before the first broadcast due to it.
    fn anchors(&self, group: &Group) -> Vec<Anchor> {
        let waiting = self.missed.iter().chain(&self.owed).map(|signed| signed.anchor.clone());
        let mut anchors: Vec<Anchor> = Vec::with_capacity(MAX_ANCHORS);
        for anchor in waiting.chain(group.chains().map(|chain| chain.anchor())) {
            if !anchors.iter().any(|known| known.position.is_on(anchor.position)) {
                anchors.push(anchor);
            }
            if anchors.len() == MAX_ANCHORS {
                break;
            }
        }
        anchors
    }

    fn confirm(&mut self, keys: Keys, step: &mut Step) {
        let now = step.now();
        if self.counts.key_changes == 0 || self.failure.is_some() {
            let detail = || self.terms.detail("keys are agreed with the outstation's appliance");
            step.turn.record.note("auth.keys_agreed", now, detail);
        }
        (self.keys, self.phase, self.failure, self.failures) = (Some(keys), Phase::Idle, None, 0);
        // The far end may have been given the current key since.
        self.key_choice = 0;
        self.counts.key_changes += 1;
        while self.missed.front().is_some_and(|first| self.reaches(first, now)) {
            let Some(signed) = self.missed.pop_front() else { break };
            step.turn.send(End::Server, signed.fragment.clone());
            self.note_sent(signed);
        }
    }

    fn fail(&mut self, reason: Reason, step: &mut Step) {
        if self.failure.replace(reason) != Some(reason) {
            let message = format!("the key change failed: {}", reason.meaning());
            let detail =
                || Detail { fix: reason.fix().map(String::from), ..self.terms.detail(message) };
            step.turn.record.alert(Alert::KeyChangeFailed, step.turn.now, detail);
        }
        (self.phase, self.failures) = (Phase::Failed, self.failures.saturating_add(1));
    }
}
