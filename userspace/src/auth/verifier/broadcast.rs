//! The verification of a broadcast (figure 3, steps 12 to 15).

use baywall_common::Nanos;

use super::{Check, Verifier};
use crate::auth::Reason;
use crate::auth::chain::{Anchor, Claim, Scheme};
use crate::auth::objects::{Envelope, Message};
use crate::auth::step::Step;
use crate::dnp3::Fragment;
use crate::stage::End;

impl Verifier {
    /// Takes a broadcast that would reach the outstations of these links, of which there is at
    /// least one. The policy has made sure that they agree in their scheme and user.
    pub(super) fn hear_broadcast(&mut self, links: &[usize], fragment: &Fragment, step: &mut Step) {
        if let Some(Message::StatusRequest { user }) = Message::parse(fragment.bytes()) {
            // Another user's request is for other appliances to answer.
            for &place in links {
                if self.links[place].terms.user() == user {
                    self.links[place].send_status(fragment, step);
                }
            }
            return;
        }
        let reason = match self.verify(links, fragment, step.now()) {
            Ok((request, reached)) => {
                links.iter().for_each(|&place| self.links[place].note_run(&reached, step.now()));
                let request = Fragment::new(fragment.source, fragment.destination, request);
                return step.turn.send(End::Server, request);
            }
            Err(reason) => reason,
        };
        let index = Envelope::parse(fragment.bytes()).map_or(0, |envelope| envelope.number);
        self.links[links[0]].refuse(reason, index, fragment, step);
        if reason.asks_for_keys() {
            for &place in &links[1..] {
                self.links[place].send_error(reason, index, fragment, step);
            }
        }
    }

    /// The plain request, and the anchor that it leaves. It takes one MAC at most, and hashes
    /// nothing unless that is right.
    fn verify(
        &self,
        links: &[usize],
        fragment: &Fragment,
        now: Nanos,
    ) -> Result<(Vec<u8>, Anchor), Reason> {
        let links = || links.iter().map(|&place| &self.links[place]);
        let terms = &links().next().ok_or(Reason::NoKey)?.terms;
        if Envelope::parse(fragment.bytes()).ok_or(Reason::Unsigned)?.user != terms.user() {
            return Err(Reason::UnknownUser);
        }
        let scheme = Scheme::of(&terms.link);
        let claim = Claim::parse(scheme, fragment).ok_or(Reason::Malformed)?;
        let position = claim.position;

        let has_run = links().filter_map(|it| it.last_run).any(|it| position.is_at_or_before(it));
        if self.fails(Check::Index, !has_run) {
            return Err(Reason::Replay);
        }
        let anchors = links().filter_map(|link| link.session(now)).flat_map(|it| &it.anchors);
        // The nearest that is still ahead of it, if there is one.
        let anchor = anchors
            .filter(|anchor| anchor.position.is_on(position))
            .min_by_key(|anchor| anchor.position.index.wrapping_sub(position.index).wrapping_sub(1))
            .ok_or(Reason::NoKey)?;
        let is_ahead = (1..anchor.position.index).contains(&position.index);
        if self.fails(Check::Index, is_ahead) {
            return Err(Reason::Replay);
        }
        if self.fails(Check::Mac, claim.has_valid_tag(anchor)) {
            return Err(Reason::BadMac);
        }
        if is_ahead && !scheme.reaches(anchor.position, position) {
            return Err(Reason::Gap);
        }
        if self.fails(Check::Chain, claim.leads_to(anchor)) {
            return Err(Reason::BadChain);
        }
        Ok((claim.request, Anchor { position, key: anchor.key.clone(), value: claim.value }))
    }
}
