//! The maps, and the views of them that the decision takes.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap, LruHashMap, PerCpuArray, RingBuf, XskMap};
use baywall_common::counters::Counters;
use baywall_common::decide::Buckets;
use baywall_common::links::{Link, MAX_LINKS};
use baywall_common::rate::{Rate, StreamBuckets};
use baywall_common::tables::{
    Control, FlowKey, Lane, MAX_RULES, MAX_SOURCES, Rule, Settings, Siblings, SourceKey, Tables,
    Throttle, bucket_place,
};
use baywall_common::{MAX_FLOWS, Nanos, Port};

use crate::clock;
use crate::word::MapWord;

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, 0);
#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(2, 0);
#[map]
static LINKS: Array<Link> = Array::with_max_entries(2 * MAX_LINKS, 0);
#[map]
static RULES: Array<Rule> = Array::with_max_entries(2 * MAX_RULES, 0);
/// A flow has one entry and two for its fragments. With its broadcasts, a rule has three flows.
#[map]
static FLOWS: HashMap<FlowKey, Rule> =
    HashMap::with_max_entries(2 * 9 * MAX_FLOWS, BPF_F_NO_PREALLOC);

/// One for each rule slot and port.
#[map]
static STREAM_BUCKETS: Array<StreamBuckets<MapWord>> =
    Array::with_max_entries(2 * MAX_RULES * 2, 0);
#[map]
static SOURCE_BUCKETS: LruHashMap<SourceKey, MapWord> =
    LruHashMap::with_max_entries(MAX_SOURCES, 0);
#[map]
static THROTTLES: HashMap<[u64; 2], Throttle<MapWord>> =
    HashMap::with_max_entries(MAX_FLOWS, BPF_F_NO_PREALLOC);

#[map]
pub static PORTS: DevMap = DevMap::with_max_entries(2, 0);
#[map]
pub static SOCKETS: XskMap = XskMap::with_max_entries(Lane::SLOTS, 0);

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);
#[map]
pub static SAMPLES: RingBuf = RingBuf::with_byte_size(512 * 1024, 0);

/// The generation that was in force when a frame came.
pub struct Generation {
    pub number: u32,
    settings: &'static Settings,
}

/// The rate limits at one moment.
pub struct Limits {
    pub generation: u32,
    /// For a stream it may be the coarse clock, which is behind by a few milliseconds.
    pub now: Nanos,
}

#[inline(always)]
pub fn control() -> Option<Control> {
    // SAFETY: the pointer is to a map value, which userspace may change at any time.
    CONTROL.get_ptr(0).map(|control| unsafe { control.read_volatile() })
}

/// The caller must not hold them across a call that takes them too.
#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    // SAFETY: the value is this CPU's own, and every program here runs with bottom halves off.
    COUNTERS.get_ptr_mut(0).map(|counters| unsafe { &mut *counters })
}

impl Generation {
    #[inline(always)]
    pub fn numbered(number: u32) -> Option<Generation> {
        Some(Generation { number, settings: SETTINGS.get(number)? })
    }
}

impl Tables for Generation {
    #[inline(always)]
    fn settings(&self) -> &Settings {
        self.settings
    }

    #[inline(always)]
    fn link(&self, place: u32) -> Option<&Link> {
        LINKS.get(self.number * MAX_LINKS + place)
    }

    #[inline(always)]
    fn rule(&self, slot: u32) -> Option<&Rule> {
        RULES.get(self.number * MAX_RULES + slot)
    }

    #[inline(always)]
    fn flow(&self, key: FlowKey) -> Option<&Rule> {
        // SAFETY: userspace changes only the entries of the idle generation.
        unsafe { FLOWS.get(FlowKey { generation: self.number, ..key }) }
    }

    #[inline(always)]
    fn search(&self, siblings: Siblings, reference: u64, source: u64, vlan: u16) -> u32 {
        let base = self.number * MAX_RULES;
        match baywall_search(base + siblings.first, siblings.count, reference, source, vlan.into())
        {
            miss @ Siblings::WRONG_REFERENCE.. => miss,
            slot => slot - base,
        }
    }
}

/// Global, so that the verifier walks its loop once rather than for each path that leads to it.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn baywall_search(
    first: u32,
    count: u32,
    reference: u64,
    source: u64,
    vlan: u32,
) -> u32 {
    Siblings { first, count }.search(|slot| RULES.get(slot), reference, source, vlan as u16)
}

/// Where a bucket cannot be had, the frame passes: it is allowed, and a lost trip is worse.
impl Buckets for Limits {
    #[inline(always)]
    fn admit_stream(&mut self, slot: u32, port: Port, source: u64, rate: Rate) -> bool {
        STREAM_BUCKETS.get(bucket_place(self.generation, port, slot)).is_none_or(|buckets| {
            let bucket = buckets.bucket_of(source, self.now);
            // Only the exact time may refuse a frame.
            rate.admit(bucket, self.now) || rate.admit(bucket, clock::exact())
        })
    }

    #[inline(always)]
    fn admit_source(&mut self, key: &SourceKey, rate: Rate) -> bool {
        // SAFETY: if the entry is evicted and reused meanwhile, one frame is charged to another source.
        if let Some(bucket) = unsafe { SOURCE_BUCKETS.get(key) } {
            return rate.admit(bucket, self.now);
        }
        let bucket = MapWord::new(rate.after_first(self.now));
        let _ = SOURCE_BUCKETS.insert(key, bucket, BPF_NOEXIST.into());
        true
    }

    #[inline(always)]
    fn admit_throttled(&mut self, address: &[u64; 2]) -> bool {
        // SAFETY: if the entry is removed and reused meanwhile, one frame is charged to another source.
        unsafe { THROTTLES.get(address) }
            .is_none_or(|throttle| throttle.rate.admit(&throttle.bucket, self.now))
    }
}
