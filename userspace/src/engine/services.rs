//! Which stages a conversation passes through, and what they share between conversations.

use std::sync::Arc;

use baywall_common::Nanos;

use crate::stage::{Chain, End, Flow, Setup, Stage};
use crate::{auth, dnp3, dnpsec, flood, mms};

pub struct Services {
    pub setup: Arc<Setup>,
    pub limiter: flood::Limiter,
    pub authority: auth::Authority,
    pub tunnels: dnpsec::Tunnels,
    firewall: dnp3::Firewall,
}

impl Services {
    pub fn new(setup: Arc<Setup>) -> Services {
        Services {
            limiter: flood::Limiter::new(&setup),
            authority: auth::Authority::new(&setup),
            tunnels: dnpsec::Tunnels::new(&setup),
            firewall: dnp3::Firewall::default(),
            setup,
        }
    }

    /// Call it once, when no earlier run of the appliance can deliver anything any more.
    pub fn start(&mut self, now: Nanos) {
        self.tunnels.start(now);
    }

    pub fn reconfigure(&mut self, setup: Arc<Setup>) {
        self.limiter.reconfigure(&setup);
        self.authority.reconfigure(&setup);
        self.tunnels.reconfigure(&setup);
        self.firewall = dnp3::Firewall::default();
        self.setup = setup;
    }

    /// The stages of a new conversation. From the master to the outstation, DNP3 passes the event
    /// limiter and then the rules. On the outside of both come authentication and then DNPsec.
    pub fn open(&mut self, flow: &Flow) -> Box<dyn Stage<Vec<u8>>> {
        let setup = &*self.setup;
        if setup.mms(flow).next().is_some() {
            return mms::stage(setup, flow);
        }
        let [near_master, near_outstation] = self.authority.stages(setup, flow);
        let master_side = near_master.into_iter().chain(self.limiter.stage(setup, flow)).collect();
        let outstation_side = Vec::from_iter(near_outstation);
        let session = self.firewall.open(setup, flow, master_side, outstation_side);
        let [near_master, near_outstation] =
            End::BOTH.map(|end| self.tunnels.stage(setup, flow, end));
        Chain::join(near_master.into_iter().chain([session]).chain(near_outstation).collect())
    }
}
