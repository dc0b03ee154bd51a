//! The index that finds the rules for a stream, an EtherType or a peer.
//!
//! It is a cuckoo hash table in a plain array: a key is in one of two places. The kernel's own hash
//! map takes a helper call, and spreads its entries over many pages.

use crate::frame::Frame;
use crate::tables::{MAX_RULES, Siblings};
use crate::{GOLDEN, MAX_STREAMS};

/// The most places in one generation's index.
pub const MAX_LINKS: u32 = places_for(MAX_RULES + MAX_STREAMS);

/// The keys that one insertion may move, before another multiplier is tried.
const MOST_MOVES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkKey {
    address: u64,
    /// The EtherType, above the APPID.
    kind: u32,
}

/// One place in the index.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Link {
    address: u64,
    kind: u32,
    first: u16,
    count: u16,
}

/// Says where a key may be.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Layout {
    multiplier: u64,
    /// One less than the number of places.
    mask: u64,
}

/// The size of an index for so many keys. Cuckoo hashing works while it is less than half full.
pub const fn places_for(keys: u32) -> u32 {
    (keys * 5 / 2 + 2).next_power_of_two()
}

impl LinkKey {
    /// No frame classifies as this EtherType, so keys that have it meet no others.
    const NO_ETHERTYPE: u16 = 1;
    const VACANT: LinkKey = LinkKey::new(0, Self::NO_ETHERTYPE, 2);

    #[inline(always)]
    pub const fn new(address: u64, ethertype: u16, appid: u16) -> LinkKey {
        LinkKey { address, kind: (ethertype as u32) << 16 | appid as u32 }
    }

    #[inline(always)]
    pub const fn of_stream(frame: &Frame) -> LinkKey {
        LinkKey::new(frame.destination, frame.ethertype, frame.appid)
    }

    #[inline(always)]
    pub const fn peer(address: u64) -> LinkKey {
        LinkKey::new(address, Self::NO_ETHERTYPE, 0)
    }

    /// Present if a protected stream has this destination. It lets a sealed frame, whose
    /// contents are hidden, take the lane of that stream.
    #[inline(always)]
    pub const fn sealed_to(destination: u64) -> LinkKey {
        LinkKey::new(destination, Self::NO_ETHERTYPE, 1)
    }
}

impl Link {
    pub const VACANT: Link = Link::new(LinkKey::VACANT, Siblings { first: 0, count: 0 });

    pub const fn new(LinkKey { address, kind }: LinkKey, siblings: Siblings) -> Link {
        const { assert!(MAX_RULES <= u16::MAX as u32) };
        Link { address, kind, first: siblings.first as u16, count: siblings.count as u16 }
    }

    #[inline(always)]
    const fn key(&self) -> LinkKey {
        LinkKey { address: self.address, kind: self.kind }
    }
}

impl Layout {
    /// Fills `index`, whose length is [`places_for`] the links. No two may have the same key.
    pub fn arrange(links: &[Link], index: &mut [Link]) -> Layout {
        let mut layout = Layout { multiplier: GOLDEN, mask: index.len() as u64 - 1 };
        // Most multipliers succeed, so a second is rare and a tenth unheard of.
        loop {
            index.fill(Link::VACANT);
            if links.iter().all(|&link| layout.insert(link, index)) {
                return layout;
            }
            layout.multiplier = layout.multiplier.wrapping_mul(GOLDEN);
        }
    }

    #[inline(always)]
    pub fn find<'a>(self, key: LinkKey, at: impl Fn(u32) -> Option<&'a Link>) -> Option<Siblings> {
        let [one, other] = self.places(key);
        let holder = |place: u32| at(place).filter(|link| link.key() == key);
        let link = holder(one).or_else(|| holder(other))?;
        Some(Siblings { first: link.first.into(), count: link.count.into() })
    }

    #[inline(always)]
    fn places(self, key: LinkKey) -> [u32; 2] {
        let mixed = key.address.wrapping_mul(self.multiplier) ^ u64::from(key.kind);
        let hash = (mixed ^ mixed >> 32).wrapping_mul(self.multiplier);
        [(hash >> 48 & self.mask) as u32, (hash >> 32 & self.mask) as u32]
    }

    /// Each link that is pushed out goes to its other place.
    fn insert(self, mut link: Link, index: &mut [Link]) -> bool {
        let mut left = None;
        for _ in 0..MOST_MOVES {
            let [one, other] = self.places(link.key());
            let place = if left == Some(one) { other } else { one };
            link = core::mem::replace(&mut index[place as usize], link);
            if link.key() == LinkKey::VACANT {
                return true;
            }
            left = Some(place);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::vec;
    use std::vec::Vec;

    use super::*;
    use crate::frame::{address, ethertype};

    /// The first half of the keys goes in, and only that half is then found.
    fn check(keys: &[LinkKey]) -> Layout {
        let count = keys.len() as u32 / 2;
        let siblings = |first| Siblings { first, count: 1 };
        let links =
            Vec::from_iter((0..count).zip(keys).map(|(n, key)| Link::new(*key, siblings(n))));
        let mut index = vec![Link::VACANT; places_for(count) as usize];
        let layout = Layout::arrange(&links, &mut index);
        let find = |key| layout.find(key, |place| index.get(place as usize));
        for (n, key) in (0..).zip(keys) {
            assert_eq!(find(*key), (n < count).then(|| siblings(n)));
        }
        assert_eq!(find(LinkKey::new(0, ethertype::LLC, 0)), None, "a key of zeros");
        layout
    }

    #[test]
    fn every_key_is_found_and_no_other_whatever_their_pattern_and_number() {
        let patterns: [fn(u32) -> LinkKey; 3] = [
            |n| {
                let [_, _, high, low] = n.to_be_bytes();
                LinkKey::new(address([1, 0x0c, 0xcd, 1, high, low]), ethertype::GOOSE, n as u16)
            },
            |n| LinkKey::new(address([1, 0x0c, 0xcd, 4, 0, 1]), ethertype::SV, n as u16),
            |n| LinkKey::peer(u64::from(n).wrapping_pow(7) >> 32 << 16 | u64::from(n)),
        ];
        for key in patterns {
            for count in (0..210).chain([818, MAX_RULES + MAX_STREAMS]) {
                check(&Vec::from_iter((0..2 * count).map(key)));
            }
        }
    }

    #[test]
    fn three_keys_with_the_same_two_places_get_another_multiplier() {
        let first = Layout { multiplier: GOLDEN, mask: u64::from(places_for(3)) - 1 };
        let keys = (0..).map(LinkKey::peer).filter(|key| first.places(*key) == [1, 2]);
        assert_ne!(check(&Vec::from_iter(keys.take(6))).multiplier, GOLDEN);
    }
}
