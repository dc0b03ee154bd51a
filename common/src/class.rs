//! The two ports and the kinds of frame that cross them.

/// One of the appliance's two ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum Port {
    /// Faces the protected devices.
    Inside = 0,
    /// Faces the network.
    Outside = 1,
}

impl Port {
    pub const BOTH: [Port; 2] = [Port::Inside, Port::Outside];

    pub const fn other(self) -> Port {
        match self {
            Port::Inside => Port::Outside,
            Port::Outside => Port::Inside,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Port::Inside => "inside",
            Port::Outside => "outside",
        }
    }
}

/// What a frame carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(u8)]
pub enum Class {
    Goose,
    Sv,
    Mms,
    Dnp3,
    Ptp,
    /// ARP, and its IPv6 counterpart, neighbour solicitation and advertisement.
    Arp,
    /// An 802.1AE frame. One that opens is counted as what it holds.
    Sealed,
    /// Key agreement between appliances.
    Keys,
    Other,
}

impl Class {
    pub const COUNT: usize = Class::ALL.len();
    pub const ALL: [Class; 9] = [
        Class::Goose,
        Class::Sv,
        Class::Mms,
        Class::Dnp3,
        Class::Ptp,
        Class::Arp,
        Class::Sealed,
        Class::Keys,
        Class::Other,
    ];

    pub const fn name(self) -> &'static str {
        match self {
            Class::Goose => "goose",
            Class::Sv => "sv",
            Class::Mms => "mms",
            Class::Dnp3 => "dnp3",
            Class::Ptp => "ptp",
            Class::Arp => "arp",
            Class::Sealed => "sealed",
            Class::Keys => "keys",
            Class::Other => "other",
        }
    }
}
