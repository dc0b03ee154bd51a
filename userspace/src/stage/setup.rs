//! What stages are made from: a policy, its keys, and the rules of each flow.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Flow;
use crate::keys::{Entropy, PeerKeys};
use crate::policy::{Broadcast, Dnp3, Mms, Policy, Transport};

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

pub struct Setup {
    pub policy: Policy,
    /// Those of `policy.peers`, in order. `replay` has none.
    pub keys: Vec<PeerKeys>,
    pub entropy: fn() -> Box<dyn Entropy + Send>,
    flows: HashMap<Key, Terms>,
}

/// The client, the server and its port.
type Key = (IpAddr, IpAddr, u16, Transport);

/// A flow's rules, as indexes into the policy's lists.
#[derive(Default)]
struct Terms {
    dnp3: Vec<usize>,
    mms: Vec<usize>,
    digest: DefaultHasher,
}

impl Setup {
    pub fn new(
        policy: Policy,
        keys: Vec<PeerKeys>,
        entropy: fn() -> Box<dyn Entropy + Send>,
    ) -> Setup {
        let mut flows = HashMap::<Key, Terms>::new();
        // A peer counts by its name, since its place in the list may change.
        let name = |peer: Option<usize>| peer.map(|peer| &policy.peers[peer].name);
        for (index, link) in policy.dnp3.iter().enumerate() {
            let text = format!("{:?}", Dnp3 { peer: None, ..link.clone() });
            let is_aggregator = [link.master.ip, link.outstation.ip]
                .map(|ip| policy.aggregators.iter().any(|aggregator| aggregator.ip == ip));
            for server in Setup::servers_of(link) {
                let terms =
                    flows.entry((link.master.ip, server, link.port, link.transport)).or_default();
                terms.dnp3.push(index);
                (&text, name(link.peer), is_aggregator).hash(&mut terms.digest);
            }
        }
        for (index, rule) in policy.mms.iter().enumerate() {
            let terms =
                flows.entry((rule.client, rule.server, rule.port, Transport::Tcp)).or_default();
            terms.mms.push(index);
            format!("{:?}", (&rule.name, rule.from, &rule.services)).hash(&mut terms.digest);
        }
        Setup { policy, keys, entropy, flows }
    }

    /// Where a link's master sends: its outstation, then any broadcast addresses.
    pub fn servers_of(link: &Dnp3) -> Vec<IpAddr> {
        let mut servers = vec![link.outstation.ip];
        if link.transport == Transport::Udp && link.broadcast != Broadcast::Deny {
            let everyone = if link.master.ip.is_ipv4() {
                Ipv4Addr::BROADCAST.into()
            } else {
                ALL_NODES.into()
            };
            servers.push(everyone);
            servers.extend(
                link.auth.broadcast_ip.filter(|ip| *ip != everyone && *ip != link.outstation.ip),
            );
        }
        servers
    }

    /// The DNP3 links that share a flow, each with its index in the policy.
    pub fn dnp3(&self, flow: &Flow) -> impl Iterator<Item = (usize, &Dnp3)> {
        let indexes = self.terms(flow).into_iter().flat_map(|terms| &terms.dnp3);
        indexes.map(|&index| (index, &self.policy.dnp3[index]))
    }

    pub fn mms(&self, flow: &Flow) -> impl Iterator<Item = &Mms> {
        let indexes = self.terms(flow).into_iter().flat_map(|terms| &terms.mms);
        indexes.map(|&index| &self.policy.mms[index])
    }

    /// Equal under two policies if the flow's rules are. Its conversations then outlive a reload.
    pub fn digest(&self, flow: &Flow) -> Option<u64> {
        self.terms(flow).map(|terms| terms.digest.finish())
    }

    fn terms(&self, flow: &Flow) -> Option<&Terms> {
        self.flows.get(&(flow.client.ip(), flow.server.ip(), flow.server.port(), flow.transport))
    }
}
