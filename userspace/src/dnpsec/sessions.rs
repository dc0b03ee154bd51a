//! The sessions of one conversation: which to send under, and when to want another.

use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::Reason;
use super::route::Terms;
use super::session::{Opened, Session};
use crate::keys::SharedKey;
use crate::keys::pairing::{self, Timers};
use crate::policy::Protect;
use crate::stage::NEVER;
use crate::wire::dnpsec::{Frame, NO_LINK, Purpose};

/// For a wide-area path. A slower one only costs repeats.
pub const TIMERS: Timers =
    Timers { retry: 300 * MILLISECOND, slow_retry: 900 * MILLISECOND, patience: 3 * SECOND };
/// Whatever `rekey_every` says: over a longer silence, two clocks could drift too far apart.
const MAX_AGE: Nanos = 3600 * SECOND;
const ROLL_AT_SEQUENCE: u32 = 1 << 31;
const MAX_SESSIONS: usize = 4;

#[derive(Default)]
pub struct Sessions {
    /// Oldest first.
    held: Vec<Held>,
    /// The number of the newest session.
    newest: u32,
    /// The number of the newest that the peer is known to have.
    confirmed: Option<u32>,
    next_hello: Nanos,
}

struct Held {
    session: Session,
    /// The key that it was agreed with.
    shared_key: SharedKey,
    /// For how many milliseconds the route had held no session. Our hellos say it, since nothing
    /// that the peer sent in that time can have been delivered.
    vacancy: u32,
    retire_at: Nanos,
}

impl Sessions {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn add(
        &mut self,
        agreed: &pairing::Session,
        shared_key: SharedKey,
        vacancy: Nanos,
        terms: &Terms,
        now: Nanos,
    ) {
        self.newest = self.newest.wrapping_add(1);
        let encrypts = terms.protect == Protect::Gcm;
        let session = Session::new(agreed, self.newest, terms.link.cipher, encrypts, now);
        let vacancy = (vacancy / MILLISECOND).try_into().unwrap_or(u32::MAX);
        self.held.push(Held { session, shared_key, vacancy, retire_at: NEVER });
        if self.held.len() > MAX_SESSIONS {
            self.held.remove(usize::from(Some(self.held[0].session.number) == self.confirmed));
        }
        self.next_hello = now;
    }

    /// The session for link frames.
    pub fn sending(&mut self) -> Option<&mut Session> {
        self.get(self.confirmed?)
    }

    pub fn get(&mut self, number: u32) -> Option<&mut Session> {
        self.held.iter_mut().map(|held| &mut held.session).find(|it| it.number == number)
    }

    /// Also returns the number of the session that the frame belongs to.
    pub fn open(
        &mut self,
        frame: &Frame<'_>,
        max_delay: Nanos,
        now: Nanos,
    ) -> Result<(u32, Opened), Reason> {
        let mut refusal = Reason::UnknownKey;
        for Held { session, .. } in self.held.iter_mut().rev() {
            match session.open(frame, max_delay, now) {
                Err(Reason::UnknownKey) => {}
                Err(Reason::BadTag) => refusal = Reason::BadTag,
                result => return result.map(|opened| (session.number, opened)),
            }
        }
        Err(refusal)
    }

    /// The peer has this session. If that is news, the older ones retire at `retire_at`.
    ///
    /// Only the newest can be confirmed. The peer may finish an older one, in another conversation,
    /// after the newest; and frames that it delivered there would then seem to lie in the vacancy.
    pub fn confirm(&mut self, number: u32, retire_at: Nanos) -> bool {
        if number != self.newest || self.is_settled() {
            return false;
        }
        self.confirmed = Some(number);
        for older in self.held.iter_mut().take_while(|held| held.session.number != number) {
            older.retire_at = older.retire_at.min(retire_at);
        }
        true
    }

    pub fn hello(&mut self, number: u32, purpose: Purpose, now: Nanos) -> Option<Vec<u8>> {
        let held = self.held.iter_mut().find(|held| held.session.number == number)?;
        held.session.seal(purpose, NO_LINK, &held.vacancy.to_be_bytes(), now)
    }

    /// Drops the retired sessions and those of a revoked key, and returns whether there were any.
    pub fn prune(&mut self, is_revoked: impl Fn(&SharedKey) -> bool, now: Nanos) -> bool {
        let before = self.held.len();
        self.held.retain(|held| now < held.retire_at && !is_revoked(&held.shared_key));
        self.held.len() < before
    }

    /// Returns a hello if one is due.
    pub fn poll(&mut self, now: Nanos) -> Option<Vec<u8>> {
        if now < self.next_hello {
            return None;
        }
        self.next_hello = NEVER;
        self.pending(now)?;
        self.next_hello = now + TIMERS.retry;
        self.hello(self.newest, Purpose::Hello, now)
    }

    /// Whether to seek a new session. `is_silent`: the peer does not answer under the present one.
    pub fn want_another(&self, is_silent: bool, terms: &Terms, now: Nanos) -> bool {
        self.held.last().is_some_and(|Held { session, .. }| {
            let is_worn = now >= self.roll_at(terms) || session.sequence >= ROLL_AT_SEQUENCE;
            self.pending(now).is_none() && (is_worn || is_silent || !self.is_settled())
        })
    }

    pub fn deadline(&self, terms: &Terms, now: Nanos) -> Nanos {
        let roll_at = Some(self.roll_at(terms)).filter(|&at| at > now);
        let times = self.held.iter().map(|held| held.retire_at).chain(roll_at);
        if self.is_empty() { NEVER } else { times.fold(self.next_hello, Nanos::min) }
    }

    fn is_settled(&self) -> bool {
        self.confirmed == Some(self.newest)
    }

    /// The newest session, while it may yet be confirmed.
    fn pending(&self, now: Nanos) -> Option<&Held> {
        let is_young = |held: &&Held| now < held.session.agreed_at + TIMERS.patience;
        self.held.last().filter(is_young).filter(|_| !self.is_settled())
    }

    fn roll_at(&self, terms: &Terms) -> Nanos {
        let age = terms.link.rekey_every.min(MAX_AGE);
        self.held.last().map_or(NEVER, |held| held.session.agreed_at + age)
    }
}
