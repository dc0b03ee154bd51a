//! One user's broadcasts: the chain in use, the next one, and what was signed lately.

use std::collections::VecDeque;
use std::sync::Arc;

use baywall_common::{Nanos, SECOND};

use crate::auth::chain::{Anchor, Chain, Position, Scheme, Ticket};
use crate::auth::terms::{Audience, Terms};
use crate::dnp3::Fragment;
use crate::keys::{Entropy, random};
use crate::wire::dnp3::app::SEQUENCE;

/// Equal broadcasts on different links within this time are copies of one.
const COPY_WINDOW: Nanos = 2 * SECOND;
const MAX_RECENT: usize = 2048;

#[derive(Clone)]
pub struct Group {
    pub audience: Audience,
    pub scheme: Scheme,
    /// Broadcasts so far. Copies do not count.
    pub signed: u64,
    user: u16,
    length: u32,
    current: Chain,
    /// Made when a quarter of `current` is left, so that links have it before they need it.
    next: Option<Chain>,
    recent: VecDeque<Recent>,
}

/// A broadcast as it goes on the wire.
#[derive(Hash)]
pub struct Signed {
    pub fragment: Fragment,
    pub position: Position,
    /// When its first copy was signed.
    pub at: Nanos,
    /// Verifies this broadcast, and none before it.
    pub anchor: Anchor,
}

#[derive(Clone, Hash)]
struct Recent {
    request: Fragment,
    ticket: Ticket,
    /// One for each application sequence number. They share an index, so only one can run.
    copies: Vec<Arc<Signed>>,
}

impl Group {
    pub fn new(terms: &Terms, audience: Audience, length: u32, entropy: &mut dyn Entropy) -> Group {
        let scheme = Scheme::of(&terms.link);
        let length = if scheme == Scheme::Signed { u32::MAX } else { length };
        let run = u32::from_le_bytes(random(entropy));
        let current = Chain::new(scheme, Position { run, chain: 0, index: length }, entropy);
        let (user, recent) = (terms.user(), VecDeque::new());
        Group { audience, scheme, signed: 0, user, length, current, next: None, recent }
    }

    /// Of the latest broadcast.
    pub fn position(&self) -> Position {
        self.current.position
    }

    /// The chain in use, and the next if it is made.
    pub fn chains(&self) -> impl Iterator<Item = &Chain> {
        std::iter::once(&self.current).chain(&self.next)
    }

    /// Signs a broadcast, unless it is a copy of one that `is_new` to the links that it is for.
    pub fn sign(
        &mut self,
        request: &Fragment,
        is_new: impl Fn(Position) -> bool,
        now: Nanos,
        entropy: &mut dyn Entropy,
    ) -> Arc<Signed> {
        while self.recent.len() >= MAX_RECENT
            || self.recent.front().is_some_and(|recent| recent.copies[0].at + COPY_WINDOW < now)
        {
            self.recent.pop_front();
        }
        let is_any_new = self.recent.back().is_some_and(|last| is_new(last.ticket.position));
        if is_any_new {
            let first = self.recent.partition_point(|recent| !is_new(recent.ticket.position));
            if let Some(recent) = self.recent.range_mut(first..).find(|it| it.matches(request)) {
                return recent.copy(self.scheme, self.user, request);
            }
        }
        if self.current.remaining() == 0 {
            self.current = self.next.take().unwrap_or_else(|| self.following(1, entropy));
        }
        let (anchor, ticket) = (self.current.anchor(), self.current.take());
        if self.next.is_none() && self.current.remaining() <= self.length / 4 {
            self.next = Some(self.following(1, entropy));
        }
        let fragment = ticket.sign(self.scheme, self.user, request);
        let signed = Arc::new(Signed { fragment, position: ticket.position, at: now, anchor });
        let copies = vec![signed.clone()];
        self.recent.push_back(Recent { request: request.clone(), ticket, copies });
        self.signed += 1;
        signed
    }

    /// Takes a new length for the chains to come.
    pub fn set_length(&mut self, length: u32) {
        if self.scheme != Scheme::Signed {
            self.length = length;
        }
    }

    /// Gives up both chains, since an appliance that is no longer trusted holds their keys.
    pub fn retire(&mut self, entropy: &mut dyn Entropy) {
        (self.current, self.next) = (self.following(2, entropy), None);
    }

    fn following(&self, steps: u32, entropy: &mut dyn Entropy) -> Chain {
        let Position { run, chain, .. } = self.current.position;
        let (chain, is_run_over) = chain.overflowing_add(steps);
        let run = run.wrapping_add(is_run_over.into());
        Chain::new(self.scheme, Position { run, chain, index: self.length }, entropy)
    }
}

impl std::hash::Hash for Group {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (&self.current, &self.next, &self.recent).hash(state);
    }
}

impl Recent {
    /// A master numbers its requests on each connection separately.
    fn matches(&self, request: &Fragment) -> bool {
        let (ours, theirs) = (self.request.bytes(), request.bytes());
        self.request.destination == request.destination
            && (ours[0] ^ theirs[0]) & !SEQUENCE == 0
            && ours[1..] == theirs[1..]
    }

    fn copy(&mut self, scheme: Scheme, user: u16, request: &Fragment) -> Arc<Signed> {
        let control = request.bytes()[0];
        if let Some(copy) = self.copies.iter().find(|copy| copy.fragment.bytes()[0] == control) {
            return copy.clone();
        }
        let (first, fragment) = (&self.copies[0], self.ticket.sign(scheme, user, request));
        let copy = Arc::new(Signed { fragment, anchor: first.anchor.clone(), ..**first });
        self.copies.push(copy.clone());
        copy
    }
}
