//! Why a frame is dropped.

/// Declares an enum of reasons, each with the name that reports use and one sentence for the log.
/// Scripts depend on the names, so a name is never changed.
#[macro_export]
macro_rules! reasons {
    ($(#[$doc:meta])* $enum:ident { $($variant:ident = $name:literal: $meaning:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum $enum {
            $(#[doc = $meaning] $variant,)+
        }

        impl From<$enum> for $crate::Cause {
            fn from(reason: $enum) -> Self {
                match reason {
                    $($enum::$variant => $crate::Cause { name: $name, meaning: $meaning },)+
                }
            }
        }

        impl $crate::Reasons for $enum {
            const ALL: &'static [Self] = &[$($enum::$variant,)+];
        }
    };
}

/// A reason of any area, as counters and the log take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cause {
    pub name: &'static str,
    pub meaning: &'static str,
}

/// An enum made by [`reasons!`].
pub trait Reasons: Copy + Into<Cause> + 'static {
    /// Every variant, in the order of its discriminant.
    const ALL: &'static [Self];
}

reasons! {
    /// The drops that the fast path decides.
    Reason {
        Short = "frame.short": "the frame ends inside its Ethernet header or a tag",
        TooManyTags = "frame.too_many_tags": "it has more than two VLAN tags or more than one HSR tag",
        TooLong = "frame.too_long": "it needs userspace, whose buffers it does not fit",
        GooseMalformed = "goose.malformed": "its GOOSE header is cut short or holds no whole PDU",
        GooseUnknownStream = "goose.unknown_stream": "no [[goose]] rule has this destination and appid",
        GooseWrongSource = "goose.wrong_source": "the rule for this stream names another source",
        GooseWrongVlan = "goose.wrong_vlan": "the rule for this stream names another vlan",
        GooseWrongReference = "goose.wrong_reference": "no rule for this stream has this gocb_ref",
        GooseWrongPort = "goose.wrong_port": "it came from the side on which its publisher is not",
        GooseRate = "goose.rate_limit": "the stream is over its max_rate",
        SvMalformed = "sv.malformed": "its SV header is cut short or holds no whole PDU",
        SvUnknownStream = "sv.unknown_stream": "no [[sv]] rule has this destination and appid",
        SvWrongSource = "sv.wrong_source": "the rule for this stream names another source",
        SvWrongVlan = "sv.wrong_vlan": "the rule for this stream names another vlan",
        SvWrongId = "sv.wrong_id": "no rule for this stream has this sv_id",
        SvWrongPort = "sv.wrong_port": "it came from the side on which its publisher is not",
        SvRate = "sv.rate_limit": "the stream is over its max_rate",
        IpMalformed = "ip.malformed": "an IP, TCP or UDP header is cut short or contradicts itself",
        IpFragment = "ip.fragment": "it is an IP fragment of traffic that must be judged whole",
        IpWrongPort = "ip.wrong_port": "it came from the side on which its sender is not",
        IpWrongDirection = "ip.wrong_direction": "a server tried to open a connection to its client",
        IpRate = "ip.rate_limit": "its IP source is over source_rate",
        MacRate = "ethernet.rate_limit": "its MAC source is over source_rate",
        EthernetWrongPort = "ethernet.wrong_port": "its [[ethertype]] rule allows it only from the other side",
        MmsUnknownFlow = "mms.unknown_flow": "no [[mms]] rule has this client and server",
        Dnp3UnknownFlow = "dnp3.unknown_flow": "no [[dnp3]] rule has this master and outstation",
        Dnp3Throttled = "dnp3.throttled": "its source keeps flooding an aggregator with events",
        ArpMalformed = "arp.malformed": "the ARP packet is cut short",
        ArpDenied = "arp.denied": "[traffic] denies arp",
        PtpMalformed = "ptp.malformed": "the PTP header is cut short",
        PtpDenied = "ptp.denied": "[traffic] denies ptp",
        OtherDenied = "other.denied": "no rule allows it, and [traffic] denies other",
        Unprotected = "link.unprotected": "it came from outside unsealed, but its rule has protect",
        LinkMalformed = "link.malformed": "its SecTAG is cut short or invalid",
        UnknownSender = "link.unknown_sender": "no [[peer]] has the name of the appliance that sent it",
        NotForUs = "keys.other_appliance": "it is key agreement meant for another appliance",
        KeysRate = "keys.rate_limit": "handshake messages in this peer's name are flooding",
        UserspaceDown = "port.userspace_down": "it needs userspace, which is not running",
        RingFull = "port.ring_full": "frames came faster than userspace took them",
        TxFailed = "port.tx_failed": "the other port did not take it: down, full, or its MTU too small",
    }
}
