//! The appliance at the master: it agrees keys, signs broadcasts and answers challenges.

mod conversation;
mod group;
mod keys;
mod link;

use std::collections::HashMap;
use std::sync::Arc;

use baywall_common::{Nanos, SECOND};

pub use self::conversation::Conversation;
use self::group::Group;
use self::link::Link;
use super::status::{AuthStatus, Role};
use super::terms::Terms;
use crate::keys::Entropy;

/// The longest that a request waits. Masters commonly give up after five seconds, and a control
/// must not run after that.
pub const MAX_WAIT: Nanos = 4 * SECOND;

/// What outlives a conversation.
#[derive(Clone, Default, Hash)]
pub struct Signer {
    /// In the order of the terms that it was given.
    links: Vec<Link>,
    groups: Vec<Group>,
}

impl Signer {
    pub fn reconfigure(&mut self, terms: &[Arc<Terms>], entropy: &mut dyn Entropy) {
        let mut old: HashMap<_, _> = self.links.drain(..).map(|it| (it.terms.id(), it)).collect();
        let mut old_groups = std::mem::take(&mut self.groups);
        // Audiences that an appliance has left, or in which its key has changed.
        let mut exposed = Vec::new();
        for terms in terms {
            let mut link = old.remove(&terms.id()).unwrap_or_else(|| Link::new(terms.clone()));
            let before = &link.terms;
            if before.signing != terms.signing || before.audience() != terms.audience() {
                exposed.extend(before.audience());
            }
            link.reconfigure(terms.clone());
            link.group = self.join(terms, &mut old_groups, entropy);
            self.links.push(link);
        }
        exposed.extend(old.values().filter_map(|link| link.terms.audience()));
        for group in self.groups.iter_mut().filter(|group| exposed.contains(&group.audience)) {
            group.retire(entropy);
        }
    }

    /// `None` unless the link at this place has had a conversation with its master inside.
    pub fn status(&self, place: usize, now: Nanos) -> Option<AuthStatus> {
        let link = &self.links[place];
        link.is_used.then(|| AuthStatus {
            keyed: link.has_keys(now),
            signed: link.group.map(|group| self.groups[group].signed),
            ..AuthStatus::new(&link.terms, Some(Role::Signs), link.failure, link.counts)
        })
    }

    /// The link's group. Its first link in the policy sets the length of its chains.
    fn join(
        &mut self,
        terms: &Terms,
        old_groups: &mut Vec<Group>,
        entropy: &mut dyn Entropy,
    ) -> Option<usize> {
        let (audience, length) = (terms.audience()?, terms.link.auth.chain_length);
        let find = |groups: &[Group]| groups.iter().position(|group| group.audience == audience);
        find(&self.groups).or_else(|| {
            let kept = find(old_groups).map(|place| old_groups.swap_remove(place));
            let mut group = kept.unwrap_or_else(|| Group::new(terms, audience, length, entropy));
            group.set_length(length);
            self.groups.push(group);
            Some(self.groups.len() - 1)
        })
    }

    fn link_and_group(&mut self, place: usize) -> (&mut Link, Option<&Group>) {
        let link = &mut self.links[place];
        let group = link.group.map(|group| &self.groups[group]);
        (link, group)
    }
}
