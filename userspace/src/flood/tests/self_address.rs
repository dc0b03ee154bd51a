//! Requests to the self address, which any outstation of the conversation may take for its own.

use super::*;
use crate::wire::dnp3::link::SELF_ADDRESS;

const POLL: &str = "c0 01 3c0206";

impl Rig {
    /// Both sources behind the first one's IP address, in one conversation.
    fn gateway() -> Rig {
        let Setup { mut policy, entropy, .. } = Rig::new().setup;
        policy.dnp3[1].outstation.ip = policy.dnp3[0].outstation.ip;
        let setup = Setup::new(policy, Vec::new(), entropy);
        let mut limiter = Limiter::new(&setup);
        let stages = vec![fixture::conversation(&mut limiter, &setup, 0, false)];
        Rig { setup, limiter, stages, ..Rig::new() }
    }

    /// Gives what is sent, each with the address of its outstation.
    fn addressed(&mut self, from: End, outstation: u16, text: &str) -> Vec<(u16, Sent)> {
        let fragment = match from {
            End::Client => Fragment::new(1, outstation, bytes(text)),
            End::Server => Fragment::new(outstation, 1, bytes(text)),
        };
        let mut turn = Turn::new(self.now, &mut self.record);
        self.stages[0].receive(from, fragment, &mut turn);
        let outstations = turn.sent.iter().map(|(_, it)| it.source.max(it.destination));
        Vec::from_iter(outstations).into_iter().zip(shown(turn.sent)).collect()
    }

    fn ask_all(&mut self, request: &str) {
        let sent = self.addressed(End::Client, SELF_ADDRESS, request);
        assert_eq!(sent, [(SELF_ADDRESS, to_relay(request))]);
    }
}

#[test]
fn a_poll_of_the_self_address_gets_its_answer() {
    for mut rig in [Rig::new(), Rig::gateway()] {
        rig.master("c7 01 3c0206");
        rig.relay("c7 81 0000");
        rig.ask_all(POLL);
        assert_eq!(rig.relay(&events("e0 81", 0..3)), [to_master(&events("e0 81", 0..3))]);
    }
}

#[test]
fn a_confirm_to_the_self_address_frees_only_what_the_master_has() {
    for mut rig in [Rig::new(), Rig::gateway()] {
        assert_eq!(rig.relay(&events("f0 82", 0..9)), [to_master(&events("f0 82", 0..6))]);
        let sent = rig.addressed(End::Client, SELF_ADDRESS, "d0 00");
        assert!(sent.iter().all(|(outstation, _)| *outstation == 11), "{sent:?}");
        assert_eq!(rig.wait(WINDOW), [to_master(&events("f1 82", 6..9))]);
        let sent = rig.addressed(End::Client, SELF_ADDRESS, "d1 00");
        assert_eq!(sent[0], (10, to_relay("d0 00")));
    }
}

#[test]
fn an_outstation_that_ignores_the_self_address_keeps_its_own_poll() {
    let mut rig = Rig::gateway();
    rig.master("c7 01 3c0206");
    rig.ask_all(POLL);
    for (outstation, response) in [(11, events("e0 81", 0..2)), (10, events("e7 81", 0..3))] {
        let sent = rig.addressed(End::Server, outstation, &response);
        assert_eq!(sent, [(outstation, to_master(&response))]);
    }
}

#[test]
fn monitoring_passes_a_self_addressed_confirm_once_and_as_it_is() {
    let mut rig = Rig::gateway();
    rig.stages[0] = fixture::conversation(&mut rig.limiter, &rig.setup, 0, true);
    rig.ask_all(POLL);
    rig.ask_all("c0 00");
}
