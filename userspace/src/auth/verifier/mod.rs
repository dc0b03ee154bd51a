//! The appliance at the outstation: it takes keys, verifies broadcasts and challenges requests.

mod broadcast;
mod conversation;
mod link;

use std::collections::HashMap;
use std::sync::Arc;

use baywall_common::Nanos;

pub use self::conversation::Conversation;
use self::link::Link;
use super::status::{AuthStatus, Role};
use super::terms::Terms;

/// What outlives a conversation.
#[derive(Clone, Default, Hash)]
pub struct Verifier {
    /// In the order of the terms that it was given.
    links: Vec<Link>,
    /// The check that the model checker is to miss.
    #[cfg(test)]
    pub omitted: Option<Check>,
}

/// The checks of a request, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    Index,
    Mac,
    Chain,
}

impl Verifier {
    pub fn reconfigure(&mut self, terms: &[Arc<Terms>]) {
        let mut old: HashMap<_, _> = self.links.drain(..).map(|it| (it.terms.id(), it)).collect();
        for terms in terms {
            let mut link = old.remove(&terms.id()).unwrap_or_else(|| Link::new(terms.clone()));
            link.reconfigure(terms.clone());
            self.links.push(link);
        }
    }

    /// Tells new links when their memory begins.
    pub fn awaken(&mut self, now: Nanos) {
        for link in &mut self.links {
            link.started.get_or_insert(now);
        }
    }

    /// `None` unless the link at this place has had a conversation with its master outside.
    pub fn status(&self, place: usize, now: Nanos) -> Option<AuthStatus> {
        let link = &self.links[place];
        link.is_used.then(|| AuthStatus {
            keyed: link.session(now).is_some(),
            ..AuthStatus::new(&link.terms, Some(Role::Verifies), link.failure, link.counts)
        })
    }

    /// For the model checker, to which states that differ only in these are the same.
    #[cfg(test)]
    pub fn forget_errors(&mut self) {
        self.links.iter_mut().for_each(Link::forget_errors);
    }

    /// What a dishonest outstation's appliance knows.
    #[cfg(test)]
    pub fn anchors(&self) -> Vec<super::chain::Anchor> {
        let sessions = self.links.iter().filter_map(|link| link.session(0));
        sessions.flat_map(|session| session.anchors.clone()).collect()
    }

    #[cfg(not(test))]
    fn fails(&self, _: Check, holds: bool) -> bool {
        !holds
    }

    #[cfg(test)]
    fn fails(&self, check: Check, holds: bool) -> bool {
        !holds && self.omitted != Some(check)
    }
}
