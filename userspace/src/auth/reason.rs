//! Why authentication refuses a message, and how the far end is told.

use baywall_common::{Cause, Reasons};

baywall_common::reasons! {
    Reason {
        Unsigned = "auth.unsigned": "it is a plain request where the link demands an authenticated one",
        Malformed = "auth.malformed": "its authentication objects are cut short, or of another version, scheme or MAC",
        UnknownUser = "auth.unknown_user": "it names a user other than the link's",
        Replay = "auth.replay": "its index or sequence number has been used or passed",
        BadMac = "auth.bad_mac": "its MAC or signature is wrong: it was forged or changed on its way",
        BadChain = "auth.bad_chain": "its MAC is right but its chain value is not: a holder of the group key forged it",
        Gap = "auth.gap": "too many broadcasts were missed before it, so a new key was asked for",
        NoKey = "auth.no_key": "no keys are agreed for it",
        WrongKey = "auth.wrong_key": "the key change was made with another shared key, or for another link",
        Mismatch = "auth.mismatch": "the two appliances differ in this link's authenticate, broadcast or mac",
        Unanswered = "auth.unanswered": "the far appliance did not answer for it in time",
        Unexpected = "auth.unexpected": "it belongs to no challenge or key change in progress: late, repeated or forged",
        QueueFull = "auth.queue_full": "too many requests already wait for keys or for a challenge",
    }
}

baywall_common::reasons! {
    /// What the appliance at the master hears of trouble.
    Alert {
        Refused = "auth.refused": "the far appliance says that it refused a message",
        KeyChangeFailed = "auth.key_change_failed": "keys could not be agreed with the far appliance",
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        Cause::from(self).name
    }

    pub fn meaning(self) -> &'static str {
        Cause::from(self).meaning
    }

    /// An error's text is the name of its reason. No other text from the wire is used.
    pub fn named(text: &[u8]) -> Option<Reason> {
        Reason::ALL.iter().copied().find(|reason| reason.name().as_bytes() == text)
    }

    /// The standard's error code: unknown user, or authentication failed.
    pub fn code(self) -> u8 {
        if self == Reason::UnknownUser { 11 } else { 1 }
    }

    pub fn asks_for_keys(self) -> bool {
        matches!(self, Reason::NoKey | Reason::Gap)
    }

    /// What an operator can do, if the message was not forged.
    pub fn fix(self) -> Option<&'static str> {
        match self {
            Reason::Unsigned => Some(
                "send it to the outstation's own address or a broadcast address, through an \
                 appliance that has the same `authenticate` and `broadcast`",
            ),
            Reason::UnknownUser => Some("give the link the same `user` at both appliances"),
            Reason::WrongKey => Some(
                "give both appliances the same key file, peer names and link addresses; behind \
                 NAT, give the link the same `association` at both",
            ),
            Reason::Mismatch => Some(
                "give the link the same `authenticate`, `broadcast` and `mac` at both appliances",
            ),
            _ => None,
        }
    }
}
