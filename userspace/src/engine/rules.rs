//! One policy, ready for use. A reload makes a new one.

use std::sync::Arc;

use baywall_common::decide::{Arrival, Decision, decide};
use baywall_common::frame::classify;
use baywall_common::tables::Rule;
use baywall_common::{Cause, Class, Port};

use super::describe;
use super::limits::Limits;
use super::tables::Compiled;
use crate::link::{self, Opened, address_of};
use crate::policy::{Policy, Protect, Sealing};
use crate::record::Detail;
use crate::stage::Setup;
use crate::streams::Supervisor;
use crate::wire::mac::Mac;

pub struct Rules {
    pub setup: Arc<Setup>,
    pub tables: Compiled,
    pub supervisor: Supervisor,
    pub(super) limits: Limits,
    /// The addresses of the policy's peers.
    peers: Vec<Mac>,
}

impl Rules {
    /// Streams whose rule is unchanged keep what `previous` knew of them.
    pub fn new(setup: Setup, previous: Option<&Rules>) -> Arc<Rules> {
        let policy = &setup.policy;
        let tables = Compiled::new(policy);
        Arc::new(Rules {
            supervisor: Supervisor::new(policy, previous.map(|rules| &rules.supervisor)),
            limits: Limits::new(&tables.matches, previous.map(|rules| &rules.limits)),
            peers: policy.peers.iter().map(|peer| address_of(&peer.name)).collect(),
            tables,
            setup: Arc::new(setup),
        })
    }

    pub fn policy(&self) -> &Policy {
        &self.setup.policy
    }

    /// Describes a frame that the kernel denied.
    pub fn explain(&self, bytes: &[u8], port: Port, cause: Cause) -> Detail {
        let (frame, arrival) = (classify(&bytes), Arrival::On(port));
        let decision = decide(&bytes, &frame, arrival, &self.tables);
        describe::denial(self.policy(), bytes, &frame, &decision, arrival, cause)
    }

    /// How a frame is sealed on its way out.
    pub(super) fn protect(&self, decision: &Decision) -> Protect {
        let sealing = self.sealing(decision).filter(|_| decision.has(Rule::SEAL));
        sealing.map_or(Protect::None, |sealing| sealing.protect)
    }

    /// The rule decides the mode and the sender, not the frame. A rule with no `protect` takes
    /// sealed frames too, since it takes anybody's.
    pub(super) fn check_seal(
        &self,
        decision: &Decision,
        opened: Opened,
    ) -> Result<(), link::Reason> {
        match self.sealing(decision) {
            Some(sealing) if opened.protect < sealing.protect => Err(link::Reason::WrongMode),
            Some(Sealing { peer: Some(peer), .. }) if self.peers[peer] != opened.sender => {
                Err(link::Reason::WrongPeer)
            }
            _ => Ok(()),
        }
    }

    fn sealing(&self, decision: &Decision) -> Option<Sealing> {
        let index = usize::from(decision.rule);
        match decision.class {
            Class::Goose | Class::Sv => self.policy().streams.get(index).map(|rule| rule.sealing),
            _ if decision.has(Rule::MMS) => self.policy().mms.get(index).map(|rule| rule.sealing),
            _ => None,
        }
    }
}
