//! The rules for IP.

use super::{Arrival, Decision};
use crate::frame::{Fragment, Frame, protocol};
use crate::tables::{FlowKey, Lane, Rule, Settings, Tables};
use crate::{Class, Reason};

const PTP_EVENT_PORT: u16 = 319;
const PTP_GENERAL_PORT: u16 = 320;

impl Decision {
    #[inline(always)]
    pub(super) fn judge_flow(
        &mut self,
        frame: &Frame,
        arrival: Arrival,
        tables: &impl Tables,
    ) -> Result<(), Reason> {
        let ip = &frame.ip;
        let Some(rule) = self.find_flow(frame, tables) else {
            return self.judge_by_class(tables.settings());
        };
        if rule.has(Rule::DNP3) {
            self.class = Class::Dnp3;
        } else if rule.has(Rule::MMS) {
            self.class = Class::Mms;
        }
        // TCP has no need of fragments. Those of DNP3 over UDP are put together in userspace.
        if ip.fragment != Fragment::Whole
            && ip.protocol == protocol::TCP
            && rule.has(Rule::DNP3 | Rule::MMS)
        {
            return Err(Reason::IpFragment);
        }
        if self.is_reply && ip.opens_connection() {
            return Err(Reason::IpWrongDirection);
        }
        self.apply(rule, arrival, Lane::Rest, Reason::IpWrongPort)
    }

    #[inline(always)]
    fn find_flow<'a>(&mut self, frame: &Frame, tables: &'a impl Tables) -> Option<&'a Rule> {
        let ip = &frame.ip;
        let any = FlowKey::ANY_CLIENT;
        if ip.fragment != Fragment::Whole {
            let find = |source, destination| {
                tables.flow(FlowKey::fragments(source, destination, ip.protocol))
            };
            let rule = find(ip.source, ip.destination);
            if ip.fragment == Fragment::Later {
                return rule.or_else(|| find(any, ip.destination)).or_else(|| find(ip.source, any));
            }
            // Userspace gets the later fragments between these hosts, so it needs the first too.
            if ip.protocol == protocol::UDP && rule.is_some_and(|rule| rule.has(Rule::INSPECT)) {
                return rule;
            }
        }
        let request = |client| {
            tables.flow(FlowKey::new(client, ip.destination, ip.protocol, ip.destination_port))
        };
        let reply =
            |client| tables.flow(FlowKey::new(client, ip.source, ip.protocol, ip.source_port));
        if let Some(rule) = request(ip.source) {
            return Some(rule);
        }
        // Anyone can send from any port. So the UDP replies of an uninspected flow must not reach
        // a DNP3 port, past the rules that guard it. TCP replies cannot open a connection.
        let is_guarded = ip.protocol == protocol::UDP
            && tables.settings().service(ip.destination_port, false) != Class::Other;
        let is_safe = |rule: &&Rule| !is_guarded || rule.has(Rule::INSPECT);
        if let Some(rule) = reply(ip.destination).filter(is_safe) {
            self.is_reply = true;
            return Some(rule);
        }
        if let Some(rule) = request(any) {
            return Some(rule);
        }
        let rule = reply(any).filter(is_safe);
        self.is_reply = rule.is_some();
        rule
    }
}

/// The class of an IP frame by its ports alone. PTP comes last and counts only as the destination,
/// so that sending from its port opens no other.
#[inline(always)]
pub(super) fn class_by_ports(frame: &Frame, settings: &Settings) -> Class {
    let ip = &frame.ip;
    let is_tcp = ip.protocol == protocol::TCP;
    let by_destination = settings.service(ip.destination_port, is_tcp);
    if by_destination != Class::Other {
        return by_destination;
    }
    let by_source = settings.service(ip.source_port, is_tcp);
    let is_ptp = !is_tcp && matches!(ip.destination_port, PTP_EVENT_PORT | PTP_GENERAL_PORT);
    if by_source == Class::Other && is_ptp { Class::Ptp } else { by_source }
}
