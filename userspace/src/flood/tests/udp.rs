//! A master that sends from one UDP port, while its outstation sends to another.

use super::*;
use crate::policy::{DNP3_PORT, Transport};

struct TwoPorts {
    rig: Rig,
    /// The conversation in which the master speaks. The source speaks in the rig's own.
    sending: Box<dyn Stage<Fragment>>,
}

impl TwoPorts {
    fn new() -> TwoPorts {
        let Setup { mut policy, entropy, .. } = Rig::new().setup;
        policy.dnp3[0].transport = Transport::Udp;
        let setup = Setup::new(policy, Vec::new(), entropy);
        let mut limiter = Limiter::new(&setup);
        let link = &setup.policy.dnp3[0];
        let [sending, listening] = [40_000, DNP3_PORT].map(|port| {
            let (client, server) =
                ((link.master.ip, port).into(), (link.outstation.ip, link.port).into());
            let transport = link.transport;
            let flow = Flow { client, server, transport, client_port: None, passive: false };
            limiter.stage(&setup, &flow).unwrap()
        });
        TwoPorts { rig: Rig { setup, limiter, stages: vec![listening], ..Rig::new() }, sending }
    }

    fn master(&mut self, text: &str) -> Vec<Sent> {
        std::mem::swap(&mut self.sending, &mut self.rig.stages[0]);
        let sent = self.rig.master(text);
        std::mem::swap(&mut self.sending, &mut self.rig.stages[0]);
        sent
    }
}

#[test]
fn a_confirm_from_the_other_port_lets_the_next_events_through() {
    let mut link = TwoPorts::new();
    link.master("c0 14 3c0206");
    for n in 0..3 {
        let (response, confirm) = (events(&format!("f{n} 82"), n..n + 1), format!("d{n} 00"));
        assert_eq!(link.rig.relay(&response), [to_master(&response)]);
        assert_eq!(link.master(&confirm), [to_relay(&confirm)]);
    }
}

#[test]
fn the_source_is_confirmed_only_after_the_last_piece() {
    let mut link = TwoPorts::new();
    link.master("c0 14 3c0206");
    assert_eq!(link.rig.relay(&events("f0 82", 0..9)), [to_master(&events("f0 82", 0..6))]);
    assert_eq!(link.master("d0 00"), NOTHING);
    assert_eq!(link.rig.wait(WINDOW), [to_master(&events("f1 82", 6..9))]);
    assert_eq!(link.master("d1 00"), [to_relay("d0 00")]);
}

#[test]
fn held_events_outlive_the_conversation_of_either_port() {
    let mut link = TwoPorts::new();
    link.rig.relay(&events("d0 82", 0..9));
    link.master("c0 00");
    link.sending.close(link.rig.now, &mut link.rig.record);
    link.rig.wait(WINDOW);
    assert_eq!(link.rig.relay(&events("d1 82", 9..10)), [to_master(&events("d1 82", 6..10))]);
}
